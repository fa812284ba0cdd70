"""An unpenalised constant, for data that are measured from a point in their midst."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import precise
from jadmm.linalg.products import dot
from jadmm.prox.numerics import with_value
from jadmm.solution import Solution

_SAMPLES = 15


class Fitted(NamedTuple):
    """The x of a `Report` that has an intercept. See `with_intercept`."""

    x: jax.Array
    intercept: jax.Array


def with_intercept(solution: Solution) -> Solution:
    """Move the intercept, if there is one, to its own field."""
    return solution.replace(**solution.x._asdict()) if isinstance(solution.x, Fitted) else solution


def typical(data: jax.Array) -> jax.Array:
    """The median of a few rows, as a constant. Taking it away leaves a constant column zero."""
    rows = lax.stop_gradient(data)[:: -(-len(data) // _SAMPLES)]
    return jnp.sort(rows, axis=0)[len(rows) // 2]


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
        size = jnp.abs(self.level + constant - dot(self.row, x))
        return jnp.finfo(x.dtype).eps * (size / 2 + dot(jnp.abs(self.row), jnp.abs(x)) / 256)
