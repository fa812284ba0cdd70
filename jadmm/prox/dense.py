"""The protocols of a quadratic, from the eigenvalues of its Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.products import matvec, rmatvec
from jadmm.prox.domains import near
from jadmm.prox.function import Function, as_point, indicator, like
from jadmm.prox.numerics import largest, reciprocal, significant


def by_column(fn: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """Apply a function of vectors to vectors, or to each column of matrices."""
    return (fn if arrays[0].ndim == 1 else jax.vmap(fn, 1, 1))(*arrays)


class DenseQuadratic(Function):
    """What follows from a quadratic's gradient and the eigenvalues of its Hessian."""

    def gradient(self, x: Any) -> jax.Array:
        raise NotImplementedError

    def hessian_times(self, d: Any) -> jax.Array:
        raise NotImplementedError

    def _spectrum(self) -> tuple[jax.Array, jax.Array]:
        """The Hessian's eigenvalues and eigenvectors, as constants. Zeros may be left out."""
        raise NotImplementedError

    def lipschitz(self, x: Any) -> jax.Array:
        """The Hessian's largest eigenvalue."""
        return largest(self._factored(x)._spectrum()[0])

    def modulus(self, x: Any) -> jax.Array:
        """The Hessian's smallest eigenvalue, or 0 if that is only rounding."""
        values, Q = self._factored(x)._spectrum()
        return jnp.min(jnp.where(significant(values, len(Q)) & (len(values) == len(Q)), values, 0))

    def argmin_tilted(self, y: Any) -> jax.Array:
        """The smallest minimiser of f(x) + ⟨y, x⟩, or NaN if there is none."""
        x, exists = self._factored(y)._stationary(-as_point(y))
        return jnp.where(exists, x, jnp.nan)

    def conjugate(self, y: Any) -> jax.Array:
        """⟨y, x⟩ − f(x) at an x where ∇f(x) = y, or +∞ if there is none."""
        y, f = as_point(y), self._factored(y)
        x, exists = f._stationary(y)
        return tree.vdot(y, x) - f(x) + indicator(exists, y)

    def nearest_dual(self, y: Any) -> jax.Array:
        y, f = as_point(y), self._factored(y)
        values, Q = f._spectrum()
        kept, slope = significant(values, len(Q)), f.gradient(jnp.zeros_like(y))
        reached = slope + filtered(Q, kept.astype(y.dtype), y - slope)
        return jnp.where(jnp.all(kept) & (len(values) == len(Q)), y, reached)

    def _stationary(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, Q = self._spectrum()
        slope = self.gradient(jnp.zeros_like(y))
        gain = reciprocal(jnp.where(significant(values, len(Q)), values, 0))
        x = lax.custom_linear_solve(
            self.hessian_times, y - slope, lambda _, rhs: filtered(Q, gain, rhs), symmetric=True
        )
        return x, near(y, self.nearest_dual(y), slope, largest(values) * largest(x))

    def _factored(self, x: Any) -> Any:
        x = as_point(x)
        self.check(x)
        return loop.varying(like(self, x).prepare())


def filtered(Q: jax.Array, gain: jax.Array, x: jax.Array) -> jax.Array:
    """Q·diag(gain)·Qᵀ·x."""
    return by_column(lambda x: matvec(Q, gain * rmatvec(Q, x)), x)
