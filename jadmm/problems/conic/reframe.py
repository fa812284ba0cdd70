"""The frame that suits a point: one in which none of its entries, nor of their terms, exceeds 1.

With C for the largest term of the gap, that leaves each row's unit a range, from the size of its
terms up to C over its multiplier. A unit moves only as far as it must to be within that range.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jadmm.linalg.sparse.segments import gather
from jadmm.problems.conic.certificate import largest
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.frame import Frame, partners
from jadmm.problems.conic.projection import joined

# The point is only rough, so one step changes no unit by more than this factor.
_FURTHEST = 1000.0
#: A new frame rounds the point and forgets the penalties, so it must change a unit by this factor.
WORTH_A_CHANGE = 8

#: For a group, the logarithms of its rows' units, and its turn.
_Change = tuple[jax.Array, jax.Array]


def suited(data: Data, point: Point) -> Frame:
    """The step from the data's own frame."""
    product, x = data.product, jnp.abs(point.x)
    # The first two rows of a second-order cone are sized by their mean and half their difference.
    sign = 1.0 * product.is_row_of("second_order", 0) - product.is_row_of("second_order", 1)
    sign, ones = jnp.asarray(sign, x.dtype), jnp.ones_like(x)
    share = 1 / (1 + jnp.abs(sign))

    def along_axes(v: jax.Array) -> jax.Array:
        return share * jnp.abs(v + sign * gather(v, product.partners))

    entries = data.A.entries + partners(data).scaled(sign, ones).entries
    A = abs(data.A.replace(entries=entries)).scaled(jnp.where(data.absent, 0, share), ones)
    terms, y = A @ x + along_axes(data.b), along_axes(point.y)
    slopes = data.terms(x, 0 * y)[1] + A.T @ y
    cost = jnp.maximum(largest(terms * y, x * slopes), 1 / _FURTHEST)

    # A distant bound that does not press says nothing of the units.
    least = jnp.log(jnp.minimum(terms, _FURTHEST))
    most = jnp.log(jnp.maximum(cost / y, 1 / _FURTHEST))
    ranges = zip(product.groups, product.apart(least), product.apart(most), strict=True)
    changes = [_CHANGES[group.kind](low, high, *group.parameters) for group, low, high in ranges]
    logs, turn = (joined(parts) for parts in zip(*changes, strict=True))
    rows = jnp.where(data.absent, 1, jnp.exp(-logs))

    sizes = A.T.row_maxima(rows * jnp.exp(sign * turn))
    if data.P is not None:
        sizes = jnp.maximum(sizes, jnp.sqrt(data.weight * jnp.abs(data.P.diagonal()) / cost))
    columns = 1 / jnp.clip(jnp.maximum(sizes, slopes / cost), 1 / _FURTHEST, _FURTHEST)
    return Frame(columns, rows, turn, cost)


def extent(step: Frame) -> jax.Array:
    """The largest factor by which a step changes a unit."""
    scales = jnp.concatenate([step.columns, step.rows, step.cost[None]])
    return jnp.exp(largest(jnp.log(scales), step.turn))


def _nearest(least: jax.Array, most: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.minimum(most, 0), least)


def _linear(least: jax.Array, most: jax.Array) -> _Change:
    return _nearest(least, most), jnp.zeros_like(least)


def _second_order(least: jax.Array, most: jax.Array) -> _Change:
    if len(least) == 1:
        return _linear(least, most)
    total, difference = _nearest(least[:2], most[:2])
    turn = jnp.zeros_like(least).at[:2].set((difference - total)[None] / 2)
    return jnp.broadcast_to((total + difference) / 2, least.shape), turn


def _semidefinite(least: jax.Array, most: jax.Array) -> _Change:
    i, j = np.triu_indices(int((2 * len(least)) ** 0.5))
    diagonal = _nearest(least[i == j], most[i == j])
    return (diagonal[i] + diagonal[j]) / 2, jnp.zeros_like(least)


def _exponential(least: jax.Array, most: jax.Array) -> _Change:
    y, z = _nearest(least[1:], most[1:])
    return jnp.stack([y, y, z]), jnp.stack([z - y, z - y, 0 * z])


def _power(least: jax.Array, most: jax.Array, exponents: np.ndarray) -> _Change:
    x, y = _nearest(least[:2], most[:2])
    return jnp.stack([x, y, y + exponents.astype(x.dtype) * (x - y)]), jnp.zeros_like(least)


_CHANGES: dict = {
    "zero": _linear,
    "nonnegative": _linear,
    "second_order": _second_order,
    "psd": _semidefinite,
    "exponential": _exponential,
    "power": _power,
}
