"""Quadratic losses, whose prox is a linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.linalg.factor import RidgeFactor
from jadmm.linalg.products import matvec, rmatvec
from jadmm.prox.function import Function, as_point


class LeastSquares(Function):
    """f(x) = ½‖Ax−b‖², for A of shape (m, n), b of shape (m,) and x of shape (n,)."""

    A: Any
    b: Any

    def __call__(self, x: Any) -> jax.Array:
        return jnp.sum(self._misfit(as_point(x)) ** 2) / 2

    def gradient(self, x: Any) -> jax.Array:
        """Aᵀ(Ax−b)."""
        x = as_point(x)
        return rmatvec(jnp.asarray(self.A, x.dtype), self._misfit(x))

    def prox(self, v: Any, step: Any) -> jax.Array:
        v = as_point(v)
        self.check(v)
        cast = LeastSquares(jnp.asarray(self.A, v.dtype), jnp.asarray(self.b, v.dtype))
        return cast.prepare().prox(v, step)

    def check(self, x: Any) -> None:
        self._check_data()
        if getattr(x, "shape", None) != np.shape(self.A)[1:]:
            raise ValueError(
                f"LeastSquares's A has {np.shape(self.A)[1]} columns, but its argument has shape "
                f"{jax.tree.map(np.shape, x)}. Give x0 one entry for each column."
            )

    def prepare(self) -> "FactoredLeastSquares":
        self._check_data()
        A, b = as_point([jnp.asarray(self.A), jnp.asarray(self.b)])
        return FactoredLeastSquares.of(A, b, RidgeFactor.spectral(A))

    def curvature(self) -> jax.Array:
        return jnp.mean(jnp.sum(jnp.square(as_point(self.A)), axis=0))

    def _misfit(self, x: jax.Array) -> jax.Array:
        return matvec(jnp.asarray(self.A, x.dtype), x) - jnp.asarray(self.b, x.dtype)

    def _check_data(self) -> None:
        A, b = np.shape(self.A), np.shape(self.b)
        if len(A) != 2 or b != A[:1]:
            raise ValueError(
                f"LeastSquares needs A of shape (m, n) and b of shape (m,), but A has {A} and b "
                f"has {b}. A function sees one instance: for a batch, use jax.vmap."
            )


class FactoredLeastSquares(LeastSquares):
    """`LeastSquares` with the factor that makes each prox two matrix products."""

    factor: RidgeFactor
    projected: jax.Array

    @classmethod
    def of(cls, A: jax.Array, b: jax.Array, factor: RidgeFactor) -> "FactoredLeastSquares":
        """Attach a factor of A."""
        return cls(A, b, factor, lax.stop_gradient(factor.project(b, rmatvec(A, b))))

    def prox(self, v: Any, step: Any) -> jax.Array:
        v = as_point(v)
        return _minimise(self, v.astype(self.A.dtype), 1 / jnp.asarray(step, self.A.dtype)).astype(
            v.dtype
        )

    def prepare(self) -> "FactoredLeastSquares":
        return self


@jax.custom_jvp
def _minimise(f: FactoredLeastSquares, v: jax.Array, rho: jax.Array) -> jax.Array:
    return f.factor.minimise(f.projected, v, rho)


@_minimise.defjvp
def _minimise_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The equation is differentiated, not the factor: eigh has no derivative at repeated values.
    f, _, rho = primals
    x = _minimise(*primals)
    _, drift = jax.jvp(lambda f, v, rho: rho * (v - x) - f.gradient(x), primals, tangents)
    return x, lax.custom_linear_solve(
        lambda d: rmatvec(f.A, matvec(f.A, d)) + rho * d,
        drift,
        lambda _, rhs: f.factor.solve(rhs, rho),
        symmetric=True,
    )
