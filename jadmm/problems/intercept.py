"""An unpenalised constant, for data that are measured from a point in their midst."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import precise
from jadmm.linalg.products import dot
from jadmm.problems.row_weights import masked
from jadmm.prox.numerics import with_value
from jadmm.solution import Solution

# The median of this many rows is near enough to the middle, and costs next to nothing.
_SAMPLES = 15
# A precise product errs by at most this share of one rounding of its terms.
_PRECISE_ERROR = 1 / 256
# A plain one errs by about this many.
_PLAIN_ERROR = 4


class Fitted(NamedTuple):
    """The x of a `Report` that has an intercept. See `with_intercept`."""

    x: jax.Array
    intercept: jax.Array


def with_intercept(solution: Solution) -> Solution:
    """Move the intercept, if there is one, to its own field."""
    return solution.replace(**solution.x._asdict()) if isinstance(solution.x, Fitted) else solution


def typical(data: jax.Array, counted: jax.Array | None = None) -> jax.Array:
    """The median of a few of the `counted` rows, as a constant.

    Taking it away leaves a constant column zero.
    """
    data = lax.stop_gradient(data)
    if counted is None:
        rows = data[:: -(-len(data) // _SAMPLES)]
        return jnp.sort(rows, axis=0)[len(rows) // 2]
    so_far = jnp.cumsum(counted, dtype=jnp.int32)
    count = jnp.maximum(so_far[-1], 1)
    ranks = jnp.arange(_SAMPLES, dtype=jnp.int32) * -(-count // _SAMPLES)
    places = jnp.searchsorted(so_far, ranks, side="right", method="compare_all")
    # A rank beyond the last row gives infinity, which sorts last.
    rows = jnp.take(data, places, axis=0, mode="fill", fill_value=jnp.inf)
    return jnp.sort(rows, axis=0)[jnp.sum(ranks < count, dtype=jnp.int32) // 2]


def weighted_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    """A vector's mean, as a constant. It is exact if the entries that have weight are equal."""
    values, weights = lax.stop_gradient((values, weights))
    heaviest = values[jnp.argmax(weights)]
    return heaviest + dot(weights / jnp.sum(weights), masked(values - heaviest, weights))


class Origin(NamedTuple):
    """What was taken from each row of A, and from each entry of b."""

    row: jax.Array
    level: chex.Numeric

    def intercept(self, x: jax.Array, constant: jax.Array) -> jax.Array:
        """The user's intercept, to one rounding, where the shifted data have `constant`."""
        row, x = jnp.append(-self.row, jnp.ones(2, x.dtype)), jnp.hstack([x, self.level, constant])
        return with_value(dot(row, x), precise.matvec(row[None], x)[0])

    def blur(self, x: jax.Array, constant: jax.Array) -> jax.Array:
        """A bound on the rounding of `intercept`, which large offsets make the worst of all."""
        eps = jnp.finfo(x.dtype).eps
        terms = dot(jnp.abs(self.row), jnp.abs(x))
        total, lost = precise.two_sum(self.level, constant - dot(self.row, x))
        at_worst = eps * jnp.abs(total) / 2
        # Where the level is by far the largest term, its rounding is known.
        measured = jnp.abs(lost) + _PLAIN_ERROR * eps * (terms + jnp.abs(constant))
        return jnp.minimum(at_worst, measured) + _PRECISE_ERROR * eps * terms


def level_floor(objective: jax.Array, cost: chex.Numeric) -> jax.Array:
    """What b's level adds to the floor, if a rounding of it in every row has this `cost`.

    It adds nothing, unless the whole objective is no more than that rounding.
    """
    return jnp.where(objective <= cost, cost, 0)
