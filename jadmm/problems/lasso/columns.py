"""The lasso's matrix, with its columns scaled to unit norm."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg.products import count, matmul, matvec, rmatvec
from jadmm.linalg.select import take
from jadmm.pytree import Module, static

# A shared Gram matrix is kept if it is at most this many times the size of A, or is small.
_GRAM_GROWTH, _SMALL_GRAM = 8, 1024**2
# Its entries must have indices of 32 bits.
_LARGEST_GRAM = 2**30
# A factor costs about as much as a solve for each this many of its rows. A small one is cheap.
_ROWS_PER_SOLVE, _SMALL_FACTOR = 16, 128


class Columns(Module):
    """The matrix raw·diag(scale).

    A matrix that enough instances share is scaled once, and may keep its Gram matrix. Any other is
    left as it came, since scaling it would write the whole batch again.
    """

    raw: jax.Array
    scale: jax.Array
    finite: jax.Array
    A: jax.Array
    gram: jax.Array | None
    shared: bool = static()

    @classmethod
    def of(cls, raw: jax.Array, sharers: int) -> Self:
        """Scale a matrix that `sharers` other instances share."""
        m, n = raw.shape
        squares = jnp.sum(raw * raw, axis=0)
        scale = jnp.where(squares > 0, 1 / jnp.sqrt(squares), 1)
        finite = count(~jnp.isfinite(squares), raw.dtype) == 0
        if not sharers or min(m, n) > max(_ROWS_PER_SOLVE * sharers, _SMALL_FACTOR):
            return cls(raw, scale, finite, raw, None, False)
        A = jnp.where(finite, raw * scale[None], 0)
        keep = n * n <= min(max(_GRAM_GROWTH * m * n, _SMALL_GRAM), _LARGEST_GRAM)
        return cls(raw, scale, finite, A, matmul(A.T, A) if keep else None, True)

    @property
    def prefers_gram(self) -> bool:
        """Whether one product with the Gram matrix is cheaper than two with A."""
        return self.gram is not None and self.A.shape[1] < 2 * self.A.shape[0]

    def dense(self) -> jax.Array:
        return self.A if self.shared else self.A * self.scale[None]

    def times(self, x: jax.Array) -> jax.Array:
        return matvec(self.A, x if self.shared else self.scale * x)

    def adjoint(self, r: jax.Array) -> jax.Array:
        return rmatvec(self.A, r) if self.shared else self.scale * rmatvec(self.A, r)

    def normal(self, x: jax.Array) -> jax.Array:
        """AᵀA·x."""
        if self.gram is not None and self.prefers_gram:
            return rmatvec(self.gram, x)
        return self.adjoint(self.times(x))

    def column(self, j: jax.Array) -> jax.Array:
        column = lax.dynamic_index_in_dim(self.A, j, 1, keepdims=False)
        return column if self.shared else column * take(self.scale, j)

    def chosen(self, index: jax.Array | None) -> jax.Array:
        """Some columns, or all for ``None``, as rows. Padding repeats the last column."""
        if index is None:
            return self.dense().T
        rows = take(self.A.T, index)
        return rows if self.shared else rows * take(self.scale, index)[:, None]

    def block(self, index: jax.Array | None) -> jax.Array:
        """The Gram matrix of the `chosen` columns."""
        if index is None and self.gram is not None:
            return self.gram
        # Only a CPU fetches single entries as fast as it can multiply.
        if index is not None and self.gram is not None and loop.platform() == "cpu":
            n = len(self.scale)
            index = jnp.minimum(index, n - 1)
            places = self.gram.ravel().at[index[:, None] * n + index[None]]
            return places.get(mode="promise_in_bounds", wrap_negative_indices=False)
        rows = self.chosen(index)
        return lax.dot_general(rows, rows, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)
