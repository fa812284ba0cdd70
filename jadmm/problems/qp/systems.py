"""The two linear systems of a QP: one on the active rows, and one on the variables."""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import lapack, select
from jadmm.linalg.products import count, matmul, rmatvec

# Rows are added to a matrix in at most this many chunks, of at least this many rows.
_CHUNKS, _CHUNK = 8, 16
# Each failed factorisation multiplies the damping by this.
_RETRY = 100


def outer_sum(left: jax.Array, right: jax.Array) -> jax.Array:
    """leftᵀ·right. A CPU takes twice as long if XLA is let fold the transpose into the product."""
    return matmul(lax.optimization_barrier(left.T), right)


def symmetric_cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor. LAPACK reads by columns, so the transpose needs no reordering."""
    return lapack.cholesky(matrix.T)


class Rows(NamedTuple):
    """The first active rows, in a block of fixed size. `chosen` is ``None`` if all rows fit."""

    chosen: jax.Array | None
    real: jax.Array
    m: int

    @classmethod
    def of(cls, active: jax.Array, size: int) -> Self:
        """Choose at most `size` rows."""
        m = len(active)
        if m <= size:
            return cls(None, active, m)
        index = select.positions(active, size)
        return cls(index, index < m, m)

    def take(self, array: jax.Array) -> jax.Array:
        """The chosen rows of a vector or matrix, padded with zeros."""
        rows = array if self.chosen is None else select.take(array, self.chosen)
        return jnp.where(self.real.reshape(-1, *[1] * (array.ndim - 1)), rows, 0)

    def spread(self, values: jax.Array) -> jax.Array:
        """One entry for each row of the problem."""
        return values if self.chosen is None else select.spread(values, self.chosen, self.m)

    def block(self, matrix: jax.Array) -> jax.Array:
        """The chosen rows and columns of a symmetric matrix. The padding is arbitrary."""
        if self.chosen is None:
            return matrix
        return jnp.take(select.take(matrix, self.chosen), self.chosen, axis=1, mode="clip")

    def factor(self, block: jax.Array, damping: float) -> jax.Array:
        """The Cholesky factor of block + damping·I, with the identity on the padding."""
        eye = jnp.eye(len(block), dtype=block.dtype)
        real = self.real[:, None] & self.real[None]
        return symmetric_cholesky(jnp.where(real, block + damping * eye, eye))


def penalised_factor(P: jax.Array, A: jax.Array, rho: jax.Array, sigma: chex.Numeric) -> jax.Array:
    """The Cholesky factor of P + Aᵀ·diag(rho)·A + sigma·I, damped as much as rounding requires."""
    matrix = add_rows(P, A, rho)
    diagonal, eye = jnp.abs(jnp.diagonal(matrix)), jnp.eye(len(P), dtype=P.dtype)
    least = 4 * jnp.finfo(P.dtype).eps

    def attempt(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        damping = state[1]
        shift = sigma + damping * diagonal + (damping - least)
        factor = symmetric_cholesky(matrix + eye * shift[None])
        again = ~(factor[-1, -1] > 0) & (damping < _RETRY) & jnp.isfinite(diagonal).all()
        return factor, jnp.where(again, _RETRY * damping, damping), again

    start = loop.varying((matrix, least, jnp.asarray(True)))
    return lax.while_loop(lambda state: loop.anyone(state[2]), attempt, start)[0]


def simple_rows(A: jax.Array) -> jax.Array:
    """Which rows have one entry at most, and so only bound a variable."""
    return jnp.sum((A != 0).astype(A.dtype), 1) <= 1


def add_rows(P: jax.Array, A: jax.Array, rho: jax.Array) -> jax.Array:
    """P + Aᵀ·diag(rho)·A. A large A pays only for its rows with rho > 0 and two entries or more."""
    m = len(A)
    if m <= 2 * _CHUNK:
        return P + outer_sum(A * rho[:, None], A)
    chunk = max(_CHUNK, m // _CHUNKS)
    simple = simple_rows(A)
    chosen = (rho > 0) & ~simple
    index = jnp.sort(jnp.where(chosen, jnp.arange(m, dtype=jnp.int32), m), stable=False)
    index, total = jnp.pad(index, (0, -m % chunk), constant_values=m), count(chosen, A.dtype)

    def product(start: chex.Numeric) -> jax.Array:
        rows = lax.dynamic_slice_in_dim(index, start, chunk)
        block = select.take(A, rows)
        return outer_sum(block * jnp.where(rows < m, select.take(rho, rows), 0)[:, None], block)

    bounds = rmatvec(A * A, jnp.where(simple, rho, 0))
    first = P + jnp.eye(len(P), dtype=P.dtype) * bounds[None] + product(0)
    return lax.while_loop(
        lambda state: loop.anyone(state[0] < total),
        lambda state: (state[0] + chunk, state[1] + product(state[0])),
        loop.varying((jnp.int32(chunk), first)),
    )[1]
