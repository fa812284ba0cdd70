"""Scalings and factors. They are constants to differentiation, and finite whatever the data."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.problems._split import positive_or_one
from jadmm.pytree import Module


def constant(matrix: jax.Array) -> jax.Array:
    """The matrix with no derivative, and with zeros where it is not finite."""
    matrix = lax.stop_gradient(matrix)
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def column_norms(A: jax.Array) -> jax.Array:
    """The norm of each column, or 1 where that is zero."""
    A = constant(A)
    largest = positive_or_one(jnp.max(jnp.abs(A), axis=0))
    return positive_or_one(largest * jnp.linalg.norm(A / largest[None], axis=0))


def orthonormaliser(A: jax.Array) -> jax.Array:
    """A T for which AT has orthonormal columns that span A's, and zero columns beyond its rank."""
    norms = column_norms(A)
    _, values, Vt = jnp.linalg.svd(constant(A) / norms[None], full_matrices=False)
    kept = values > 4 * len(values) ** 0.5 * jnp.finfo(A.dtype).eps * values[0]
    return Vt.T * jnp.where(kept, 1 / values, 0)[None] / norms[:, None]


def whitener(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For a semidefinite matrix M, a T and a mask with TᵀMT = diag(mask) and TTᵀ inverting M."""
    matrix = constant(matrix)
    scale = lax.rsqrt(positive_or_one(jnp.diagonal(matrix)))
    values, Q = jnp.linalg.eigh(matrix * jnp.outer(scale, scale))
    kept = values > 8 * jnp.finfo(matrix.dtype).eps * values[-1]
    return scale[:, None] * Q * jnp.where(kept, lax.rsqrt(values), 0)[None], kept


class Metric(Module):
    """A basis in which AᵀA and DᵀD are both diagonal, so that one factor serves every rho."""

    basis: jax.Array
    share: jax.Array

    @classmethod
    def of(cls, A: jax.Array, D: jax.Array) -> Self:
        """Factor the pair."""
        stacked = constant(jnp.concatenate([A, D]))
        T = orthonormaliser(stacked)
        top = matmul(stacked[: len(A)], T)
        share, Q = jnp.linalg.eigh(matmul(top.T, top))
        return cls(matmul(T, Q), jnp.clip(share, 0, 1))

    def solve(self, rhs: jax.Array, rho: jax.Array) -> jax.Array:
        """(AᵀA + rho·DᵀD)⁻¹·rhs, or the pseudo-inverse where both matrices vanish."""
        # The margin keeps the rounding in `share` from lengthening the step.
        margin = 8 * jnp.finfo(rhs.dtype).eps * (1 + rho)
        diagonal = self.share + rho * (1 - self.share) + margin
        return matvec(self.basis, rmatvec(self.basis, rhs) / diagonal)
