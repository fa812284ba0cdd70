"""The lasso's matrix, with its columns scaled to unit norm."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg.products import count, matmul, matvec, rmatvec
from jadmm.linalg.select import take
from jadmm.problems.lasso.rows import Rows
from jadmm.problems.row_weights import masked
from jadmm.pytree import Module, static

# A shared Gram matrix is kept if it is at most this many times the size of A, or is small.
_GRAM_GROWTH, _SMALL_GRAM = 8, 1024**2
# Its entries must have indices of 32 bits.
_LARGEST_GRAM = 2**30
# A factor costs about as much as a solve for each this many of its rows. A small one is cheap.
_ROWS_PER_SOLVE, _SMALL_FACTOR = 16, 128
_PLAIN = Rows(None, False, False)


class Columns(Module):
    """The matrix rows(raw − origin)·diag(scale), whose columns have norms of at most 1.

    A matrix that enough instances share is formed once, and may keep its Gram matrix. Any other is
    left as it came and known by its products, since forming it would write a copy for each.
    """

    raw: jax.Array
    rows: Rows
    origin: jax.Array | None
    scale: jax.Array
    finite: jax.Array
    A: jax.Array
    gram: jax.Array | None
    shared: bool = static()

    @classmethod
    def of(cls, raw: jax.Array, sharers: int, rows: Rows = _PLAIN) -> Self:
        """Scale a matrix that `sharers` other instances share, along with its `rows`."""
        (m, n), origin = raw.shape, rows.origin(raw)
        A = rows.shifted(raw, origin)
        # The rounding of a product goes by these, even where centring leaves a column shorter.
        squares = jnp.sum(A * A, axis=0) if rows.weights is None else _squares(raw, A, rows.weights)
        scale = jnp.where(squares > 0, 1 / jnp.sqrt(squares), 1)
        finite = count(~jnp.isfinite(squares), raw.dtype) == 0
        private = cls(raw, rows, origin, scale, finite, A, None, False)
        if not sharers or min(m, n) > max(_ROWS_PER_SOLVE * sharers, _SMALL_FACTOR):
            return private
        if rows.varied:
            if 2 * n > m:
                return private
            return private.replace(gram=private.private_gram())
        A = jnp.where(finite, private.dense(), 0)
        keep = n * n <= min(max(_GRAM_GROWTH * m * n, _SMALL_GRAM), _LARGEST_GRAM)
        return private.replace(A=A, gram=matmul(A.T, A) if keep else None, shared=True)

    @property
    def prefers_gram(self) -> bool:
        """Whether one product with the Gram matrix is cheaper than two with A."""
        return self.gram is not None and self.A.shape[1] < 2 * self.A.shape[0]

    def dense(self) -> jax.Array:
        return self.A if self.shared else self.chosen(None).T

    def times(self, x: jax.Array) -> jax.Array:
        if self.shared:
            return matvec(self.A, x)
        return self.rows(masked(matvec(self.A, self.scale * x), self.rows.weights))

    def adjoint(self, r: jax.Array) -> jax.Array:
        if self.shared:
            return rmatvec(self.A, r)
        return self.scale * rmatvec(self.A, self.rows.adjoint(r))

    def normal(self, x: jax.Array) -> jax.Array:
        """AᵀA·x."""
        if self.gram is not None and self.prefers_gram:
            return rmatvec(self.gram, x)
        return self.adjoint(self.times(x))

    def chosen(self, index: jax.Array | None) -> jax.Array:
        """Some columns, or all for ``None``, as rows. Padding repeats the last column."""
        rows = self.A.T if index is None else take(self.A.T, index)
        scale = self.scale if index is None else take(self.scale, index)
        return rows if self.shared else jax.vmap(self.rows)(rows) * scale[:, None]

    def private_gram(self) -> jax.Array:
        """The Gram matrix. A batch forms its columns for a few instances at a time."""
        m, n = self.A.shape

        def gram(_: jax.Array) -> jax.Array:
            rows = self.chosen(None)
            return lax.dot_general(rows, rows, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)

        return loop.when(True, gram, jnp.zeros((n, n), self.A.dtype), scratch=m * n)


def _squares(raw: jax.Array, A: jax.Array, weights: jax.Array) -> jax.Array:
    """The columns' weighted sums of squares. A square that overflows matters only with weight."""
    overflows = ~jnp.isfinite(A * A).all(axis=1)
    spoilt = jnp.any(overflows & (weights != 0)) | ~jnp.isfinite(raw).all()
    return jnp.where(spoilt, jnp.inf, rmatvec(masked(A * A, ~overflows), weights))
