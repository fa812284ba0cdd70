"""A sparse `Matrix`, stored by rows and again by columns, so that both products are gathers."""

import functools
import math
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.linalg import precise
from jadmm.linalg.matrices import Matrix
from jadmm.linalg.products import largest_of_rows, sum_of_rows
from jadmm.linalg.sparse.entries import Places
from jadmm.linalg.sparse.segments import Segments, gather
from jadmm.pytree import static
from jadmm.target import platform

# A product with fewer slots than this is too quick to be worth a second kernel.
_MANY_SLOTS = 4096


class Side(NamedTuple):
    """The entries by rows, or by columns, as the terms of `segments`.

    Attributes:
        others: For each slot of the first table, the index that its entry has on the other axis.
        owners: For each chunk, the index that it has on this one.
    """

    segments: Segments
    others: jax.Array
    owners: jax.Array


class Pattern(NamedTuple):
    """Where a matrix has entries, and how to fill them from the values that were given.

    Attributes:
        sources: With `repeats`, adds up the given values that belong to each distinct entry.
        slots: For each slot of the two sides, its distinct entry, or one past the last of them.
        diagonal: The slot of each diagonal entry.
    """

    by_rows: Side
    by_columns: Side
    repeats: Segments
    sources: jax.Array
    slots: jax.Array
    diagonal: jax.Array

    @classmethod
    def of(
        cls, shape: tuple[int, int], given: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[Self, tuple[np.ndarray, ...]]:
        """For the `given` values, which stand at these places. One may be listed twice.

        An index of −1 among them stands for a zero.

        Next come the row, the column and a slot of each distinct entry.
        """
        m, n = shape
        places, entry = np.unique(rows * n + columns, return_inverse=True)
        rows, columns, count = places // n, places % n, len(places)
        repeats, table = Segments.of(entry, count + 1)
        # Padding reads the zero that `SparseMatrix.of` puts before the values.
        sources = np.append(given + 1, 0)[table].astype(np.int32)

        def side(owners: np.ndarray, others: np.ndarray, size: int) -> tuple[Side, np.ndarray]:
            segments, table = Segments.of(owners, size)
            others, owners = (np.append(index, 0).astype(np.int32) for index in (others, owners))
            return Side(segments, others[table], owners[table[0]]), table.ravel()  # type: ignore[arg-type]

        (by_rows, first), (by_columns, second) = side(rows, columns, m), side(columns, rows, n)
        slot = np.zeros(count + 1, np.int32)
        slot[first] = np.arange(len(first))
        diagonal = np.full(min(m, n), slot[-1])
        diagonal[rows[rows == columns]] = slot[:-1][rows == columns]
        slots = np.concatenate([first, second])
        pattern = cls(by_rows, by_columns, repeats, sources, slots, diagonal)  # type: ignore[arg-type]
        return pattern, (rows, columns, slot[:-1])


def symmetric_pattern(places: Places) -> tuple[Pattern, tuple[np.ndarray, ...]]:
    """`Pattern.of` for M + Mᵀ, in which each of M's values stands on both sides of the diagonal."""
    given, rows, columns = places.coordinates
    both = np.tile(given, 2), np.append(rows, columns), np.append(columns, rows)
    return Pattern.of(places.shape, *both)


def _in_memory(vector: jax.Array) -> jax.Array:
    """The same vector. XLA would otherwise compute an entry anew for each slot that reads it."""
    # The barrier keeps XLA from working this out as it compiles, if the vector is a constant.
    is_first = lax.optimization_barrier(np.array([True, False]).reshape(2, *[1] * vector.ndim))
    return sum_of_rows(jnp.where(is_first, vector[None], 0))


class SparseMatrix(Matrix):
    """Its `entries` are the slots of both sides, in one vector, with zeros for padding."""

    pattern: Pattern
    size: tuple[int, int] = static()

    @classmethod
    def of(cls, pattern: Pattern, size: tuple[int, int], values: jax.Array) -> Self:
        """From the values for which the pattern was made. It is linear in them."""
        given = gather(jnp.pad(values, (1, 0)), pattern.sources)
        return cls(gather(pattern.repeats.reduce(sum_of_rows, given), pattern.slots), pattern, size)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size[::-1] if self.transposed else self.size

    def _rows(self) -> tuple[Side, jax.Array]:
        """The side that holds this matrix's rows, and its slots."""
        by_rows, by_columns = self.pattern[:2]
        first, second = jnp.split(self.entries, [by_rows.others.size])
        side, slots = (by_columns, second) if self.transposed else (by_rows, first)
        return side, slots.reshape(side.others.shape)

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        """The vector may have a batch on its later axes."""
        side, slots = self._rows()
        batch = math.prod(vector.shape[1:])
        if slots.size * batch > _MANY_SLOTS and slots.size > 2 * len(vector):
            vector = _in_memory(vector)
        slots = slots.reshape(*slots.shape, *[1] * (vector.ndim - 1))
        if vector.ndim == 1 or platform() != "cpu":
            return side.segments.reduce(sum_of_rows, slots * gather(vector, side.others))
        # A CPU runs along the batch in vector instructions only if no reduction lies inside it.
        rows = zip(slots, side.others, strict=True)
        sums = functools.reduce(operator.add, (row * gather(vector, at) for row, at in rows))
        return side.segments.reduce(sum_of_rows, sums[None])

    def precisely(self, vector: jax.Array) -> precise.Double:
        side, slots = self._rows()
        terms = precise.times(slots, gather(vector, side.others))
        return side.segments.reduce(precise.summed, terms)

    def row_maxima(self, weights: jax.Array) -> jax.Array:
        side, slots = self._rows()
        terms = jnp.abs(slots) * gather(weights, side.others)
        return side.segments.reduce(largest_of_rows, terms)

    def scaled(self, rows: jax.Array, columns: jax.Array) -> Self:
        rows, columns = (columns, rows) if self.transposed else (rows, columns)

        def factors(side: Side, own: jax.Array, other: jax.Array) -> jax.Array:
            return (gather(own, side.owners)[None] * gather(other, side.others)).ravel()

        by_rows, by_columns = self.pattern[:2]
        both = factors(by_rows, rows, columns), factors(by_columns, columns, rows)
        return self.replace(entries=self.entries * jnp.concatenate(both))

    def diagonal(self) -> jax.Array:
        return gather(self.entries, self.pattern.diagonal)
