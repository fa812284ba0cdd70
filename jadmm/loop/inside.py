"""Indexing, loops and reductions that may stand inside a `kernel`.

A loop over a static length is vectorised only if it has some `LANES` turns and does real work in
each. So a sum over rows takes `GROUP` of them at once.
"""

from collections.abc import Callable
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.loop.batching import varying

State = TypeVar("State")

#: XLA rewrites a longer reduction into an operation that no kernel can hold.
LANES = 32
#: The rows that one turn of a loop adds up.
GROUP = 8
# A vector of up to this many rows of `LANES` is folded without a loop.
_UNROLLED = 8


def get(array: jax.Array, *index: chex.Numeric) -> jax.Array:
    """``array[index]``. An index past the end reads the last entry."""
    rank = len(index)
    return window(array, index, (1,) * rank).reshape(array.shape[rank:])


def put(array: jax.Array, value: chex.Numeric, *index: chex.Numeric) -> jax.Array:
    """`array` with ``array[index] = value``, in place."""
    shape = (1,) * len(index) + array.shape[len(index) :]
    return paste(array, jnp.broadcast_to(jnp.asarray(value, array.dtype), shape), *index)


def window(array: jax.Array, start: tuple, shape: tuple[int, ...]) -> jax.Array:
    """The block of `shape` from `start` on the first axes, and all of the other axes."""
    sizes = shape + array.shape[len(shape) :]
    return lax.dynamic_slice(array, _unsigned(start, array.ndim), sizes)


def paste(array: jax.Array, block: jax.Array, *start: chex.Numeric) -> jax.Array:
    """`array` with `block` written from `start`, in place."""
    return lax.dynamic_update_slice(array, block, _unsigned(start, array.ndim))


def _unsigned(start: tuple, rank: int) -> list:
    """Indices that need checking at one end only."""
    given = [np.uint32(i) if isinstance(i, int) else i.astype(np.uint32) for i in start]
    return given + [np.uint32(0)] * (rank - len(start))


def loop(
    going: Callable[[State], jax.Array], step: Callable[[State], State], state: State
) -> State:
    """``while going(state): state = step(state)``."""
    return lax.while_loop(going, lambda state: varying(step(state)), varying(state))


def repeat(count: chex.Numeric, step: Callable[[jax.Array, State], State], state: State) -> State:
    """``for i in range(count): state = step(i, state)``."""
    if isinstance(count, int) and count == 1:
        return step(jnp.int32(0), state)
    start = jnp.int32(0), state
    return loop(lambda at: at[0] < count, lambda at: (at[0] + 1, step(*at)), start)[1]


def when(needed: jax.Array, step: Callable[[State], State], state: State) -> State:
    """``step(state) if needed else state``. `lax.cond` would copy the arrays in the state."""
    return loop(lambda at: at[0], lambda at: (jnp.asarray(False), step(at[1])), (needed, state))[1]


def parts(count: chex.Numeric, length: int) -> chex.Numeric:
    """How many parts of `length` cover `count` entries."""
    if isinstance(count, int):
        return -(-count // length)
    return lax.div(count + np.int32(length - 1), np.int32(length))


def fold(op: Callable, vector: jax.Array, neutral: chex.Numeric) -> jax.Array:
    """Reduce a vector by an associative `op`."""
    lanes = fold_lanes(op, vector, neutral)
    return lax.reduce(lanes, np.asarray(neutral, vector.dtype), op, (0,))


def fold_lanes(
    op: Callable, vector: jax.Array, neutral: chex.Numeric, lanes: int = LANES
) -> jax.Array:
    """Reduce entries i, i + lanes, i + 2·lanes and so on, for each i below `lanes`."""
    if len(vector) <= lanes:
        return vector
    neutral = np.asarray(neutral, vector.dtype)
    rows = lax.pad(vector, neutral, [(0, -len(vector) % lanes, 0)]).reshape(-1, lanes)
    if len(rows) <= _UNROLLED:
        return _tree(op, [lax.index_in_dim(rows, i, keepdims=False) for i in range(len(rows))])

    def group(i: jax.Array, partial: jax.Array) -> jax.Array:
        some = window(rows, (i * GROUP,), (GROUP,))
        return op(partial, fold_lanes(op, some.ravel(), neutral, lanes))

    whole, left = divmod(len(rows), GROUP)
    rest = rows[whole * GROUP :].ravel() if left else jnp.full(lanes, neutral)
    return repeat(whole, group, fold_lanes(op, rest, neutral, lanes))


def _tree(op: Callable, terms: list[jax.Array]) -> jax.Array:
    """Combine in pairs, so that no term waits for all those before it."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return op(_tree(op, terms[:half]), _tree(op, terms[half:]))


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """⟨left, right⟩."""
    return fold(lax.add, left * right, 0)


def ranked(scores: jax.Array) -> jax.Array:
    """Integers that are ordered as the scores ≥ 0 are, but for low bits that hold each one's place.

    The greatest then gives both the maximum and its place, at the speed of one integer maximum.
    """
    bits = lax.bitcast_convert_type(scores, _integer(scores.dtype))
    return bits & ~_low_bits(len(scores), bits.dtype) | lax.iota(bits.dtype, len(scores))


def place(rank: jax.Array, size: int) -> jax.Array:
    """The place that `ranked` gave a score, among `size` of them."""
    return (rank & _low_bits(size, rank.dtype)).astype(jnp.int32)


def argmax(scores: jax.Array) -> jax.Array:
    """The place of the greatest of some scores ≥ 0, or of one that nearly ties with it."""
    return place(fold(lax.max, ranked(scores), 0), len(scores))


def largest(magnitudes: jax.Array) -> jax.Array:
    """The greatest of some numbers ≥ 0. They are ordered as their bits are, with NaN last."""
    bits = lax.bitcast_convert_type(magnitudes, _integer(magnitudes.dtype))
    return lax.bitcast_convert_type(fold(lax.max, bits, 0), magnitudes.dtype)


def _integer(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}")


def _low_bits(size: int, dtype: np.dtype) -> np.ndarray:
    return np.asarray((1 << (size - 1).bit_length()) - 1, dtype)


def gather(vector: jax.Array, index: jax.Array) -> jax.Array:
    """``vector[index]``, for indices that are in range."""
    return vector.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def combine(
    rows: Callable[[jax.Array, int], list[jax.Array]],
    weights: jax.Array,
    count: chex.Numeric,
    total: jax.Array,
) -> jax.Array:
    """total + Σ weights[i]·(row i), over the whole groups that cover the first `count` rows.

    ``rows(start, size)`` lists `size` rows from `start`. `weights` holds a whole number of groups.
    """
    size = min(GROUP, len(weights))

    def group(i: jax.Array, total: jax.Array) -> jax.Array:
        some = window(weights, (i * size,), (size,))
        terms = [some[r] * row for r, row in enumerate(rows(i * size, size))]
        return total + _tree(lax.add, terms)

    return repeat(1 if size == len(weights) else parts(count, size), group, total)


def padded(size: int, length: int) -> int:
    """The least size that is one part of `length` or less, or a whole number of them."""
    return size if size <= length else size + -size % length
