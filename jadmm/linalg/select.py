"""Choose a fixed number of entries without sorting, which XLA does slowly on CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_WORD = 32


def positions(mask: jax.Array, count: int) -> jax.Array:
    """The indices of the first `count` true entries of a vector, padded with its length.

    The mask is packed into words. The r-th true entry is in the first word at which the running
    count passes r, and bisection on that word's bits finds it.
    """
    n = len(mask)
    bits = jnp.pad(mask, (0, -n % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    words = jnp.sum(bits << jnp.arange(_WORD, dtype=jnp.uint32)[None], axis=1, dtype=jnp.uint32)
    ends = jnp.cumsum(lax.population_count(words))
    rank = jnp.arange(count, dtype=jnp.uint32)
    which = jnp.sum(ends[None] <= rank[:, None], axis=1, dtype=jnp.int32)
    word = take(words, which)
    rank = rank + lax.population_count(word) - take(ends, which)

    def halve(level: jax.Array, search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        word, rank, place = search
        half = (_WORD // 2 >> level).astype(jnp.uint32)
        below = lax.population_count(word & ((1 << half) - 1))
        skip = (below <= rank).astype(jnp.uint32)
        return word >> skip * half, rank - skip * below, place + (skip * half).astype(jnp.int32)

    # Unrolled, XLA would fuse this into every gather that uses it, and repeat it for each entry.
    search = lax.fori_loop(jnp.int32(0), jnp.int32(5), halve, (word, rank, which * _WORD))
    return jnp.minimum(search[-1], n)


def greatest(score: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The maximum and its index, without the rule for NaN that makes `argmax` much slower."""

    def greater(left: tuple, right: tuple) -> tuple:
        wins = left[0] > right[0]
        return lax.select(wins, left[0], right[0]), lax.select(wins, left[1], right[1])

    start = np.array(-np.inf, score.dtype), np.int32(0)
    return lax.reduce((score, jnp.arange(len(score), dtype=jnp.int32)), start, greater, (0,))


def take(vector: jax.Array, index: jax.Array) -> jax.Array:
    """``vector[index]``, where padding reads the last entry."""
    return vector.at[index].get(mode="clip", wrap_negative_indices=False)


def spread(values: jax.Array, index: jax.Array, n: int) -> jax.Array:
    """A vector of n zeros with `values` at `index`, less the padding."""
    return (
        jnp.zeros(n, values.dtype).at[index].set(values, mode="drop", wrap_negative_indices=False)
    )
