"""Quadratic losses, whose prox is a linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.linalg.spectrum import Spectrum
from jadmm.prox.dense import DenseQuadratic, by_column, filtered
from jadmm.prox.eigen import eigh, svd, symmetric_part
from jadmm.prox.function import as_point, like
from jadmm.prox.gaps import Fit, Gap, RoughFit, as_columns, factors, spectrum_of
from jadmm.prox.matrix_free import FunctionLeastSquares
from jadmm.prox.numerics import largest, reciprocal, with_rule

# A negative eigenvalue within this share of the largest is taken for rounding.
_INDEFINITE = 1e-5


def _times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return matvec(matrix, x) if x.ndim == 1 else matmul(matrix, x)


def _transpose_times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return rmatvec(matrix, x) if x.ndim == 1 else matmul(matrix.T, x)


class Quadratic(DenseQuadratic):
    """f(x) = ½xᵀPx + qᵀx, for P of shape (n, n), and q and x of shape (n,).

    Only P's symmetric part counts. It must be positive semidefinite.
    """

    P: Any
    q: Any = 0.0

    def __call__(self, x: Any) -> jax.Array:
        x = as_point(x)
        return tree.vdot(x, self.hessian_times(x) / 2 + like(self.q, x))

    def gradient(self, x: Any) -> jax.Array:
        """Px + q."""
        x = as_point(x)
        return self.hessian_times(x) + like(self.q, x)

    def hessian_times(self, d: Any) -> jax.Array:
        """P·d."""
        d = as_point(d)
        self.check(d)
        return matvec(self._hessian(d), d)

    def prox(self, v: Any, step: Any) -> jax.Array:
        v, f = as_point(v), self._factored(v)
        step = loop.varying(like(step, v))
        gain = 1 / (1 + lax.stop_gradient(step) * f._spectrum()[0])
        # The equation is differentiated, not the factor: eigh has no derivative at repeated values.
        return lax.custom_linear_solve(
            lambda x: x + step * f.hessian_times(x),
            v - step * f.q,
            lambda _, rhs: filtered(f.vectors, gain, rhs),
            symmetric=True,
        )

    def check(self, x: Any) -> None:
        self._check_data()
        if getattr(x, "shape", None) != np.shape(self.P)[1:]:
            raise ValueError(
                f"Quadratic's P has {np.shape(self.P)[1]} columns, but its argument has shape "
                f"{jax.tree.map(np.shape, x)}. Give x0 one entry for each column."
            )

    def valid(self) -> jax.Array:
        values = self.prepare().values
        return ~(values[0] < -_INDEFINITE * values[-1])

    def prepare(self) -> "FactoredQuadratic":
        self._check_data()
        P, q = as_point([jnp.asarray(self.P), jnp.asarray(self.q)])
        P = symmetric_part(P)
        values, vectors = eigh(P)
        return FactoredQuadratic(P, q, values, vectors, spectrum_of(P, values, vectors))

    def curvature(self) -> jax.Array:
        return jnp.mean(jnp.diagonal(as_point(self.P)))

    def _hessian(self, x: jax.Array) -> jax.Array:
        return symmetric_part(like(self.P, x))

    def _check_data(self) -> None:
        P, q = np.shape(self.P), np.shape(self.q)
        if len(P) != 2 or P[0] != P[1] or q not in ((), P[:1]):
            raise ValueError(
                f"Quadratic needs P of shape (n, n) and q of shape (n,), but P has {P} and q has "
                f"{q}. A function sees one instance: for a batch, use jax.vmap."
            )


class FactoredQuadratic(Quadratic):
    """`Quadratic` with a symmetric P and its eigenvalues and eigenvectors."""

    values: Any = None
    vectors: Any = None
    spectrum: Any = None

    def gap(self, x: jax.Array, y: jax.Array) -> Gap:
        """See `HasGap`."""
        slope, eps = self.gradient(x), jnp.finfo(x.dtype).eps
        pull, flat = self.spectrum.whiten(as_columns(slope + y))
        reach, top = self.spectrum.reach(as_columns(x)), largest(self.spectrum.roots)
        linear = tree.norm(self.spectrum.scales * as_columns(self.q))
        return Gap(
            tree.vdot(pull, pull) / 2 + tree.norm(flat) * reach,
            tree.vdot(x, slope + self.q) / 2,
            eps * linear * (linear * reciprocal(top**2) + 4 * reach),
        )

    def prepare(self) -> "FactoredQuadratic":
        return self

    def _hessian(self, x: jax.Array) -> jax.Array:
        return like(self.P, x)

    def _spectrum(self) -> tuple[jax.Array, jax.Array]:
        values, vectors = lax.stop_gradient((self.values, self.vectors))
        return jnp.maximum(values, 0), vectors


class LeastSquares(DenseQuadratic):
    """f(x) = ½‖Ax−b‖², for A of shape (m, n), and b and x of shapes (m,) and (n,).

    With b of shape (m, k), x has shape (n, k) and the norm is Frobenius's.

    A may instead be a linear function, or a ``jax.tree_util.Partial`` of one, from an x of any
    shape to b's. Its values and b may then be complex, and the prox runs conjugate gradients.
    """

    A: Any
    b: Any

    def __new__(cls, A: Any = None, b: Any = None, *others: Any, **named: Any) -> Any:
        if cls is LeastSquares and callable(A):
            return FunctionLeastSquares(A, b)
        return super().__new__(cls)

    def __call__(self, x: Any) -> jax.Array:
        return jnp.sum(self._misfit(as_point(x)) ** 2) / 2

    def gradient(self, x: Any) -> jax.Array:
        """Aᵀ(Ax−b)."""
        x = as_point(x)
        return _transpose_times(like(self.A, x), self._misfit(x))

    def hessian_times(self, d: Any) -> jax.Array:
        """AᵀA·d."""
        d = as_point(d)
        return _transpose_times(like(self.A, d), _times(like(self.A, d), d))

    def prox(self, v: Any, step: Any) -> jax.Array:
        return self._factored(v).prox(v, step)

    def check(self, x: Any) -> None:
        self._check_data()
        wanted = np.shape(self.A)[1:] + np.shape(self.b)[1:]
        if getattr(x, "shape", None) != wanted:
            raise ValueError(
                f"LeastSquares's A has {wanted[0]} columns and b has shape {np.shape(self.b)}, but "
                f"its argument has shape {jax.tree.map(np.shape, x)}. Give x0 the shape {wanted}, "
                "with one entry for each column."
            )

    def prepare(self) -> "FactoredLeastSquares":
        self._check_data()
        A, b = as_point([jnp.asarray(self.A), jnp.asarray(self.b)])
        return FactoredLeastSquares.of(A, b, *factors(A))

    def curvature(self) -> jax.Array:
        return jnp.mean(jnp.sum(jnp.square(as_point(self.A)), axis=0))

    def _misfit(self, x: jax.Array) -> jax.Array:
        self.check(x)
        return _times(like(self.A, x), x) - like(self.b, x)

    def _check_data(self) -> None:
        A, b = np.shape(self.A), np.shape(self.b)
        if len(A) != 2 or b[:1] != A[:1] or len(b) > 2:
            raise ValueError(
                f"LeastSquares needs A of shape (m, n) and b of shape (m,) or (m, k), but A has "
                f"{A} and b has {b}. A function sees one instance: for a batch, use jax.vmap."
            )


class FactoredLeastSquares(LeastSquares):
    """`LeastSquares` with the factor that makes each prox two matrix products."""

    factor: RidgeFactor
    projected: jax.Array
    fit: Fit

    @classmethod
    def of(
        cls, A: jax.Array, b: jax.Array, factor: RidgeFactor, spectrum: Spectrum
    ) -> "FactoredLeastSquares":
        """Attach the factors of A."""
        rough = RoughFit.of(spectrum, A, b)

        def project(b: jax.Array, x: jax.Array, slope: jax.Array) -> jax.Array:
            fitted = 0 if factor.wide else factor.values * rmatvec(factor.Q, x)
            return fitted + factor.project(b, -slope)

        projected = by_column(project, b, rough.x, rough.slope)
        return cls(A, b, factor, lax.stop_gradient(projected), Fit.of(spectrum, rough))

    def gap(self, x: jax.Array, y: jax.Array) -> Gap:
        """See `HasGap`."""
        return self.fit.gap(x, y)

    def prox(self, v: Any, step: Any) -> jax.Array:
        v = as_point(v)
        return _minimise(self, v.astype(self.A.dtype), 1 / jnp.asarray(step, self.A.dtype)).astype(
            v.dtype
        )

    def prepare(self) -> "FactoredLeastSquares":
        return self

    def lipschitz(self, x: Any) -> jax.Array:
        """‖A‖₂²."""
        return like(largest(self.factor.values), as_point(x))

    def _spectrum(self) -> tuple[jax.Array, jax.Array]:
        if not self.factor.wide:
            return lax.stop_gradient((self.factor.values, self.factor.Q))
        _, values, Vt = svd(self.A)
        return values**2, Vt.T


def _minimise_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The equation is differentiated, not the factor: eigh has no derivative at repeated values.
    f, _, rho = primals
    x = _minimise(*primals)
    _, drift = jax.jvp(lambda f, v, rho: rho * (v - x) - f.gradient(x), primals, tangents)
    return x, lax.custom_linear_solve(
        lambda d: f.hessian_times(d) + rho * d,
        drift,
        lambda _, rhs: by_column(lambda rhs: f.factor.solve(rhs, rho), rhs),
        symmetric=True,
    )


@with_rule(_minimise_jvp)
def _minimise(f: FactoredLeastSquares, v: jax.Array, rho: jax.Array) -> jax.Array:
    return by_column(lambda projected, v: f.factor.minimise(projected, v, rho), f.projected, v)
