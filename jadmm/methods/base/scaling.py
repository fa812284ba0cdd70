"""Scalings and factors. They are constants to differentiation, and finite whatever the data."""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.driver import positive_or_one
from jadmm.linalg import lapack


def constant(matrix: jax.Array) -> jax.Array:
    """The matrix with no derivative, and with zeros where it is not finite."""
    matrix = lax.stop_gradient(matrix)
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def column_norms(A: jax.Array) -> jax.Array:
    """The norm of each column, or 1 where that is zero."""
    A = constant(A)
    largest = positive_or_one(jnp.max(jnp.abs(A), axis=0))
    return positive_or_one(largest * jnp.linalg.norm(A / largest[None], axis=0))


def whitener(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For a semidefinite matrix M, a T and a mask with TᵀMT = diag(mask) and TTᵀ inverting M."""
    matrix = constant(matrix)
    scale = lax.rsqrt(positive_or_one(jnp.diagonal(matrix)))
    values, Q = lapack.eigh(matrix * jnp.outer(scale, scale))
    kept = values > 8 * jnp.finfo(matrix.dtype).eps * values[-1]
    return scale[:, None] * Q * jnp.where(kept, lax.rsqrt(values), 0)[None], kept
