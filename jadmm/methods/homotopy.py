"""The minimisers of a quadratic plus a `Penalty` at many levels, by following their path.

While the support S and its signs s hold, the minimiser moves along d = G_SS⁻¹·(weights·s) as the
level falls. A step goes to the next level at which an entry joins S or leaves it, and changes the
inverse by rank one. It first takes a Newton step on S, so rounding does not build up in x.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import select
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.methods.pivoting import flatness_of
from jadmm.prox.weighted import Penalty


class Factored(NamedTuple):
    """A quadratic, less its ridge, whose gradient is minus ``expand(target − Σ xⱼ·atom(j))``.

    Attributes:
        target: Shape (r,).
        atom: Maps an entry's index to shape (r,).
        expand: A linear map from shape (r,) to (n,).
        expand_at: ``expand(v)[index]``, given v, the indices and their atoms as rows.
    """

    target: jax.Array
    atom: Callable[[jax.Array], jax.Array]
    expand: Callable[[jax.Array], jax.Array]
    expand_at: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class Points(NamedTuple):
    """Minimisers, in a form whose size follows the support.

    Attributes:
        values: The entries at `places`.
        places: Padded with the length of x.
        flatness: A bound on ‖G⁻¹‖ over the support, or ∞.
    """

    values: jax.Array
    places: jax.Array
    flatness: jax.Array

    @classmethod
    def blank(cls, count: int, size: int, dtype: jnp.dtype) -> Self:
        """`count` points at zero, with room for `size` entries each."""
        values = jnp.zeros((count, size), dtype)
        return cls(values, values.astype(jnp.int32), jnp.full((count, 1), jnp.inf, dtype))


class _State(NamedTuple):
    level: jax.Array
    x: jax.Array
    places: jax.Array
    side: jax.Array  # The sign of the entry in each slot, and 0 in an empty one.
    atoms: jax.Array
    inverse: jax.Array
    barred: jax.Array  # The entries that cannot join: the support, and those that depend on it.
    found: Points
    left: jax.Array


def follow(quadratic: Factored, penalty: Penalty, levels: jax.Array, size: int) -> Points:
    """The minimiser at each of `levels`, as rows, if it has at most `size` entries.

    `penalty.level` is not read. Below the last level that it reaches, the last point is repeated.
    """
    target, atom, expand, expand_at = quadratic
    weights, n, dtype = penalty.weights, len(penalty.weights), levels.dtype
    eps, slots = float(jnp.finfo(dtype).eps), jnp.arange(size, dtype=jnp.int32)
    l2 = jnp.zeros_like(weights) if penalty.l2 is None else penalty.l2
    noise = 8 * eps * jnp.sqrt(dot(target, target))

    def joining_level(level: jax.Array, y: jax.Array, slope: jax.Array) -> jax.Array:
        """Where y, which falls by `slope` with the level, rises through the penalty."""
        crossing = jnp.where(weights > slope, (y - level * slope) / (weights - slope), 0)
        return jnp.where((weights == 0) & (y > noise), jnp.inf, crossing)

    def step(state: _State) -> _State:
        level, x, index, side, atoms, inverse = state[:6]
        held = side != 0
        force = jnp.where(held, side * select.take(weights, index), 0)
        y = expand_at(target - rmatvec(atoms, x), index, atoms) - select.take(l2, index) * x
        correction, d = matmul(jnp.stack([jnp.where(held, y - level * force, 0), force]), inverse)
        x += correction
        fit, bend = matmul(jnp.stack([x, d]), atoms)
        y, slope = jax.vmap(expand)(jnp.stack([target - fit, bend]))

        up = joining_level(level, y, slope)
        down = -jnp.inf if penalty.positive else joining_level(level, -y, -slope)
        joining, j = select.greatest(jnp.where(state.barred, 0, jnp.maximum(up, down)))
        kinked = held & (penalty.positive or force != 0)
        leaving, i = select.greatest(jnp.where(kinked & (side * d < 0), level + x / d, 0))
        leaves, lower = leaving > joining, jnp.clip(jnp.maximum(joining, leaving), 0, level)

        reached = (levels <= level)[:, None] & (state.left > 0)
        values = x[None] + (level - jnp.maximum(levels, lower))[:, None] * d[None]
        points = Points(values, index[None], flatness_of(jnp.trace(inverse), size)[None, None])
        found = jax.tree.map(lambda new, old: jnp.where(reached, new, old), points, state.found)

        new = atom(j)
        overlaps = jnp.where(held, expand_at(new, index, atoms), 0)
        follows = matvec(inverse, overlaps)
        diagonal = expand_at(new, j[None], new[None])[0] + select.take(l2, j)
        curvature = diagonal - dot(overlaps, follows)
        joins = ~leaves & (
            curvature > 8 * eps * jnp.maximum(diagonal, 1) * (1 + dot(follows, follows)) ** 0.5
        )
        slot = jnp.where(leaves, i, lax.argmin(held, 0, jnp.int32))
        own = (slots == slot) & (joins | leaves)
        u = jnp.where(leaves, select.take(inverse, i), jnp.where(own, -1, follows))
        scaled = u * jnp.where(leaves, -1 / select.take(u, i), jnp.where(joins, 1 / curvature, 0))
        sign = jnp.where(select.take(up, j) == joining, 1, -1)
        side = jnp.where(own, jnp.where(leaves, 0, sign), side)
        kept = (side != 0)[:, None] & (side != 0)[None]
        going = (lower > jnp.min(levels)) & (leaves | ~held.all())
        return _State(
            lower,
            jnp.where(own, 0, x + (level - lower) * d),
            jnp.where(own, jnp.where(leaves, n, j), index),
            side,
            # An empty slot's atom is never used, so a column that fails to join may be left there.
            lax.dynamic_update_index_in_dim(atoms, new, slot, 0),
            jnp.where(kept, inverse + scaled[:, None] * u[None], 0),
            state.barred.at[jnp.where(leaves, select.take(index, i), j)].set(~leaves),
            found,
            jnp.where(going, state.left - 1, 0),
        )

    zero, empty = jnp.zeros(size, dtype), jnp.full(size, n, jnp.int32)
    start = _State(
        jnp.asarray(jnp.finfo(dtype).max ** 0.5, dtype),
        zero,
        empty,
        zero,
        jnp.zeros((size, len(target)), dtype),
        jnp.zeros((size, size), dtype),
        jnp.zeros(n, bool),
        Points.blank(len(levels), size, dtype),
        jnp.int32(8 * size),
    )
    return lax.while_loop(lambda s: loop.anyone(s.left > 0), step, loop.varying(start)).found
