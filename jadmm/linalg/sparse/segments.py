"""Sums over segments of uneven length, by gathers from padded tables, with no scatter.

Each segment is cut into chunks of one width, and a level of the table sums every chunk. Segments
of several chunks go on to further levels, so a few long ones cost no padding in the others.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Terms = TypeVar("Terms")

# XLA compiles a reduction of up to 32 terms as one kernel.
_WIDTHS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
# A further level costs about as much as this many terms, whatever its size.
_LEVEL_COST = 200
# One past the second must save this many, since it is compiled for every product.
_LATE_LEVEL_COST = 2000
# A larger table is read from memory, where a CPU fetches ahead along only so many of its rows.
_CACHED_TERMS, _STREAMS = 150_000, 8


class Segments(NamedTuple):
    """The tables. Each has a column for each chunk, and a last column that is all padding.

    Attributes:
        later: For each level after the first, the places of its terms in the level before.
        results: The place of each segment's sum among all levels, if there are several.
    """

    later: tuple[jax.Array, ...]
    results: jax.Array | None

    @classmethod
    def of(cls, owners: np.ndarray, count: int) -> tuple[Self, np.ndarray]:
        """For terms that belong to these of `count` segments.

        Next comes the first level's table, which holds places among the terms. Its padding is one
        past the last of them.
        """
        lengths, order = np.bincount(owners, minlength=count), np.argsort(owners, kind="stable")
        width = _first_width(lengths)
        if lengths.max() <= width:
            return cls((), None), _table(order, lengths, np.ones_like(lengths), width, len(owners))

        tables: list[np.ndarray] = []
        results, offset, terms = np.full(count, -1), 0, len(owners)
        while lengths.any():
            chunks = -(-lengths // width)
            tables.append(_table(order, lengths, chunks, width, terms))
            ends = np.cumsum(chunks)
            results = np.where(chunks == 1, offset + ends - 1, results)
            lengths, terms = np.where(chunks > 1, chunks, 0), ends[-1]
            (order,) = np.nonzero(np.repeat(chunks > 1, chunks))
            offset += terms + 1
            if lengths.any():
                width = _later_width(lengths[lengths > 0])
        # An empty segment reads the sum of the last padding.
        results = np.where(results < 0, offset - 1, results).astype(np.int32)
        return cls(tuple(tables[1:]), results), tables[0]  # type: ignore[arg-type]

    def reduce(self, combine: Callable[[Terms], Terms], terms: Terms) -> Terms:
        """Each segment's result, from terms that are laid out as the first table is.

        `combine` reduces the first axis. Padding must be zero, and must not change its result.
        """
        levels = [combine(terms)]
        if self.results is None:
            return jax.tree.map(lambda level: level[:-1], levels[0])
        for table in self.later:
            levels.append(combine(gather(levels[-1], table)))
        return gather(jax.tree.map(lambda *parts: jnp.concatenate(parts), *levels), self.results)


def gather(vectors: Terms, index: jax.Array | np.ndarray) -> Terms:
    """``vector[index]`` for each, where every index is in range."""

    def take(vector: jax.Array) -> jax.Array:
        return (
            jnp.asarray(vector).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    return jax.tree.map(take, vectors)


def _first_width(lengths: np.ndarray) -> int:
    distinct, counts = np.unique(lengths, return_counts=True)
    widths = [w for w in _WIDTHS if w <= _STREAMS or lengths.sum() <= _CACHED_TERMS]
    return min(widths, key=lambda width: _cost(distinct, counts, width, True))


def _later_width(lengths: np.ndarray) -> int:
    distinct, counts = np.unique(lengths, return_counts=True)
    return min(_WIDTHS[1:], key=lambda width: _cost(distinct, counts, width, False))


def _cost(lengths: np.ndarray, counts: np.ndarray, width: int, is_first: bool) -> int:
    """About how many terms, with padding, a level leads to, for so many segments of each length."""
    if lengths.max() <= width:
        return counts.sum() * width
    chunks = -(-lengths // width)
    is_split = chunks > 1
    widths = _WIDTHS[1:] if is_first else [min(chunks.max(), _WIDTHS[-1])]
    later = min(_cost(chunks[is_split], counts[is_split], w, False) for w in widths)
    level_cost = _LEVEL_COST if is_first else _LATE_LEVEL_COST
    return (counts @ chunks) * (width + 1) + later + counts.sum() + level_cost


def _table(
    order: np.ndarray, lengths: np.ndarray, chunks: np.ndarray, width: int, padding: int
) -> np.ndarray:
    """Lay out the terms in `order`, segment after segment, in so many chunks for each."""
    within = np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    chunk = np.repeat(np.cumsum(chunks) - chunks, lengths) + within // width
    table = np.full((width, chunks.sum() + 1), padding, np.int32)
    table[within % width, chunk] = order
    return table
