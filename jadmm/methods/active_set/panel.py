"""A matrix of fixed size whose top left corner is in use, at a cost that follows the corner."""

from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp

from jadmm.loop import inside
from jadmm.loop.inside import GROUP, LANES


def room(size: int) -> int:
    """The least length, of at least `size`, that splits into whole groups and whole blocks."""
    return inside.padded(inside.padded(size, GROUP), LANES)


class Panel(NamedTuple):
    """A matrix M, and Mᵀ as well, since a kernel is quick only at adding up rows."""

    rows: jax.Array
    columns: jax.Array

    @classmethod
    def zeros(cls, height: int, width: int, dtype: jnp.dtype) -> Self:
        """Both lengths must come from `room`."""
        return cls(jnp.zeros((height, width), dtype), jnp.zeros((width, height), dtype))

    def times(self, v: jax.Array, height: chex.Numeric, width: chex.Numeric) -> jax.Array:
        """M·v over the corner of `height` and `width`, with zeros below it."""
        return _sum_of_rows(self.columns, v, width, height)

    def transposed_times(
        self, v: jax.Array, height: chex.Numeric, width: chex.Numeric
    ) -> jax.Array:
        """Mᵀ·v over that corner."""
        return _sum_of_rows(self.rows, v, height, width)

    def with_row(self, i: jax.Array, row: jax.Array, width: chex.Numeric) -> Self:
        """Write row i, whose entries past `width` are zero before and after."""
        size = min(GROUP, len(row))

        def group(k: jax.Array, columns: jax.Array) -> jax.Array:
            entries = inside.window(row, (k * size,), (size,))
            return inside.paste(columns, entries[:, None], k * size, i)

        columns = inside.repeat(_count(width, size, len(row)), group, self.columns)
        return self._replace(rows=inside.put(self.rows, row, i), columns=columns)

    def deflated(self, i: jax.Array, left: jax.Array, right: jax.Array, side: jax.Array) -> Self:
        """M − left·rightᵀ over a square corner, with zeros in row i and column i."""
        kept = inside.put(jnp.ones_like(left), 0, i)

        def update(matrix: jax.Array, down: jax.Array, across: jax.Array) -> jax.Array:
            def tile(block: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
                height, width = block.shape
                factors, kept_rows = (inside.window(v, (row,), (height,)) for v in (down, kept))
                others, kept_columns = (
                    inside.window(v, (column,), (width,)) for v in (across, kept)
                )
                block -= factors[:, None] * others[None]
                return block * kept_columns[None] * kept_rows[:, None]

            return _rewritten(matrix, tile, side)

        return self._replace(
            rows=update(self.rows, left, right), columns=update(self.columns, right, left)
        )

    def cleared(self, side: jax.Array) -> Self:
        """With zeros in a square corner."""
        return self._make(
            _rewritten(m, lambda block, *_: jnp.zeros_like(block), side) for m in self
        )

    def sum_of_squares(self, side: jax.Array) -> jax.Array:
        """That of a square corner."""
        ones = jnp.ones_like(self.rows[0])
        return inside.dot(ones, _sum_of_rows(self.rows, ones, side, side, lambda row: row * row))


def by_blocks(
    block: Callable[[jax.Array, int], jax.Array], count: chex.Numeric, like: jax.Array
) -> jax.Array:
    """A vector of zeros, but for ``block(start, length)`` over its first `count` entries."""
    length = min(LANES, len(like))

    def fill(k: jax.Array, vector: jax.Array) -> jax.Array:
        return inside.paste(vector, block(k * length, length), k * length)

    return inside.repeat(_count(count, length, len(like)), fill, jnp.zeros_like(like))


def _count(used: chex.Numeric, length: int, size: int) -> chex.Numeric:
    """The parts of `length` to visit. One that is the whole `size` needs no loop."""
    return 1 if length == size else inside.parts(used, length)


def _sum_of_rows(
    matrix: jax.Array,
    weights: jax.Array,
    height: chex.Numeric,
    width: chex.Numeric,
    mapped: Callable[[jax.Array], jax.Array] = lambda row: row,
) -> jax.Array:
    def block(start: jax.Array, length: int) -> jax.Array:
        def rows(first: jax.Array, size: int) -> list[jax.Array]:
            tile = mapped(inside.window(matrix, (first, start), (size, length)))
            return [tile[r] for r in range(size)]

        return inside.combine(rows, weights, height, jnp.zeros(length, matrix.dtype))

    if isinstance(width, int):  # Every column is in use, so the rows need no cutting up.
        return block(jnp.int32(0), matrix.shape[1])
    return by_blocks(block, width, matrix[0])


def _rewritten(matrix: jax.Array, tile: Callable[..., jax.Array], side: jax.Array) -> jax.Array:
    """Replace each tile of a square corner by ``tile(block, its first row, its first column)``."""
    size = len(matrix)
    height, width = min(GROUP, size), min(LANES, size)

    def strip(k: jax.Array, matrix: jax.Array) -> jax.Array:
        def one(i: jax.Array, matrix: jax.Array) -> jax.Array:
            start = i * height, k * width
            block = inside.window(matrix, start, (height, width))
            return inside.paste(matrix, tile(block, *start), *start)

        return inside.repeat(_count(side, height, size), one, matrix)

    return inside.repeat(_count(side, width, size), strip, matrix)
