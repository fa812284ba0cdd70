"""The exact answer for a signal, by pulling a string taut through a tube (Condat 2013).

The running sum of x is the shortest path that stays within lam of the signal's running sum. A
plateau grows until no level keeps the path in the tube, and then ends where the path last touched
a wall. Sums are taken from the plateau's first sample, so offsets and wild entries cost no digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop

# Noisy signals have each sample read a few times. A smooth one can take quadratic time.
_MOST_READS = 100


class _Plateau(NamedTuple):
    """Its first sample and the next to read, and the bounds on its level with where each was set.

    `total` is the sum of the samples read, less the multiplier at which the plateau began.
    """

    start: jax.Array
    at: jax.Array
    total: jax.Array
    low: jax.Array
    high: jax.Array
    low_at: jax.Array
    high_at: jax.Array

    @classmethod
    def opening(cls, start: jax.Array, total: jax.Array) -> "_Plateau":
        top = jnp.full_like(total, jnp.inf)
        return loop.varying(cls(start, start, total, -top, top, start, start))


def taut_string(signal: jax.Array, lam: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The answer x, the p with x = signal − Dᵀp, and whether the work stayed within its limit."""
    n = len(signal)

    def unfinished(carry: tuple) -> jax.Array:
        return (carry[0].start < n) & (carry[1] > 0)

    def close(carry: tuple) -> tuple:
        plateau, reads, levels = carry
        grown, base = _grown(signal, lam, plateau), plateau.start
        # The path bends at the wall that it touched first.
        falls = grown.low_at < grown.high_at
        levels = _put(levels, base, jnp.where(falls, grown.low, grown.high))
        start = jnp.minimum(grown.low_at, grown.high_at) + 1
        return _Plateau.opening(start, jnp.where(falls, lam, -lam)), reads - grown.at + base, levels

    first = _Plateau.opening(jnp.int32(0), jnp.zeros_like(lam))
    reads = jnp.int32(min(_MOST_READS * n, 2**31 - 1))
    carry = loop.varying((first, reads, jnp.full_like(signal, jnp.nan)))
    last, _, levels = lax.while_loop(unfinished, close, carry)
    return *_filled(signal, lam, levels), last.start == n


def _grown(signal: jax.Array, lam: jax.Array, plateau: _Plateau) -> _Plateau:
    """Read on until the bounds cross or the signal ends, where the tube closes."""
    n, base = len(signal), _get(signal, plateau.start)

    def read(p: _Plateau) -> _Plateau:
        total, slack = p.total + (_get(signal, p.at) - base), jnp.where(p.at < n - 1, lam, 0)
        length = (p.at - p.start + 1).astype(total.dtype)
        low, high = (total - slack) / length, (total + slack) / length
        low_at = jnp.where(low >= p.low, p.at, p.low_at)
        high_at = jnp.where(high <= p.high, p.at, p.high_at)
        bounds = jnp.maximum(low, p.low), jnp.minimum(high, p.high)
        return _Plateau(p.start, p.at + 1, total, *bounds, low_at, high_at)

    return lax.while_loop(lambda p: (p.at < n) & (p.low <= p.high), read, plateau)


def _filled(signal: jax.Array, lam: jax.Array, levels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x and p, from each plateau's level above its first sample. Elsewhere `levels` is NaN."""

    def sweep(carry: tuple, sample: tuple) -> tuple[tuple, tuple]:
        p, (value, new) = carry[2], sample
        # At a jump p is at a wall, which clears the rounding that it has gathered.
        restarted = value, new, jnp.where(p == 0, 0, jnp.sign(p) * lam)
        base, level, p = (
            jnp.where(jnp.isnan(new), old, fresh)
            for old, fresh in zip(carry, restarted, strict=True)
        )
        return (base, level, p + (level - (value - base))), (base + level, p)

    zero = jnp.zeros_like(lam)
    x, before = lax.scan(sweep, loop.varying((zero, zero, zero)), (signal, levels))[1]
    return x, jnp.clip(jnp.append(before[1:], zero), -lam, lam)


def _get(vector: jax.Array, at: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(vector, at, keepdims=False, allow_negative_indices=False)


def _put(vector: jax.Array, at: jax.Array, value: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(vector, value, at, 0, allow_negative_indices=False)
