"""The residuals that prove a point optimal, and the rays that prove that there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.driver import Certificate, Error, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.problems.conic.data import Data, Point

#: The default rtol, in float32 and in float64.
TOLERANCES = 1e-4, 1e-9
# A floor leaves room for this many roundings.
_FLOOR = 16
# A ray must rule out solutions up to this many times larger than the current point.
_REACH = 100


class Answer(NamedTuple):
    """A point with its objective, which is infinite if the problem has no solution."""

    point: Point
    objective: jax.Array


def relative_tolerance(data: Data, options: Options) -> jax.Array:
    """The user's rtol, or the default."""
    default = TOLERANCES[data.q.dtype != jnp.float32]
    return jnp.asarray(default if options.rtol is None else options.rtol, data.q.dtype)


def certify(data: Data, point: Point, options: Options) -> Certificate:
    """Judge each row and column against its own terms, and the gap against the objective.

    The gap is xᵀ(Px + q + Aᵀy) − yᵀ(Ax + s − b) + yᵀs. It is tested with no term allowed to cancel
    another, which a point that has run far off cannot pass.
    """
    (x, s, y), rtol, rounding = point, relative_tolerance(data, options), _FLOOR * data.eps
    (rows, columns), (row_terms, column_terms) = data.residuals(point), data.terms(x, y)
    # A projection spreads its rounding over all the rows of a cone.
    row_noise = rounding * data.product.largest(row_terms)

    def worst(residual: jax.Array, terms: jax.Array, noise: jax.Array, unit: jax.Array) -> Error:
        atol = rtol / 10 + rounding + noise if options.atol is None else options.atol / unit
        shares = jnp.abs(residual) / (atol + rtol * terms + data.eps**2)
        return Error(jnp.max(shares), 0 * rtol, 0, atol=1)

    objective, overlap = data.objective(x), dot(y, s)
    doubt = dot(jnp.abs(x), jnp.abs(columns)) + dot(jnp.abs(y), jnp.abs(rows)) + jnp.abs(overlap)
    noise = rounding * dot(jnp.abs(x), column_terms) + dot(jnp.abs(y), row_noise)
    # The same at an x as large as b, which is what the data alone can justify.
    reach = jnp.full_like(x, jnp.maximum(jnp.max(jnp.abs(data.b)), 1))
    own = rounding * (dot(reach, data.terms(reach, 0 * y)[1]) + jnp.sum(jnp.abs(data.b)))
    floor = data.cost * (rounding + jnp.minimum(noise, own))
    excess = Error(data.cost * doubt, jnp.abs(objective), floor)
    errors = (
        worst(rows, row_terms, row_noise, data.units.s),
        worst(columns, column_terms, rounding * column_terms, data.cost / data.units.x),
        excess._replace(floor=data.cost * noise, atol=floor if options.atol is None else None),
    )
    return Certificate(
        Answer(point, objective),
        objective,
        jnp.max(jnp.abs(rows) * data.units.s),
        jnp.max(jnp.abs(columns) * data.cost / data.units.x),
        data.cost * jnp.abs(dot(x, columns) - dot(y, rows) + overlap),
        errors,
        excess,
        merit=jnp.ceil(8 * jnp.log2(distance(data, point) + data.eps)),
    )


def distance(data: Data, point: Point) -> jax.Array:
    """One number to compare points by. The rounding of a distant bound does not drown the rest."""
    rows, columns = data.residuals(point)
    return largest(rows / (1 + jnp.abs(data.b)), columns)


def largest(*vectors: jax.Array) -> jax.Array:
    """The largest magnitude in any of the vectors."""
    return jnp.max(jnp.abs(jnp.concatenate(vectors)))


def normalised(ray: jax.Array) -> jax.Array:
    """The ray at unit ∞-norm, unless it is zero."""
    return ray / positive_or_one(largest(ray))


class Rays(NamedTuple):
    """Directions in which y and x run off, and whether each is a proof."""

    y: jax.Array
    x: jax.Array
    infeasible: jax.Array
    unbounded: jax.Array


def examine(data: Data, point: Point, y_move: jax.Array, x_move: jax.Array) -> Rays:
    """Test for Aᵀv = 0, bᵀv < 0, v in the dual cones, and for Pd = 0, qᵀd < 0, −Ad in the cones.

    A solution would undo the inequality through any defect in the other conditions, so that is
    weighed against the size of the point.
    """
    d, slack = normalised(x_move), ray_slack(data)
    v, outside = jax.vmap(data.product.split)(-jnp.stack([normalised(y_move), matvec(data.A, d)])).y

    def proves(ray: jax.Array, cost: jax.Array, defect: jax.Array, other: jax.Array) -> jax.Array:
        doubt = _REACH * dot(jnp.abs(defect), jnp.abs(other))
        doubt += _FLOOR * data.eps * dot(jnp.abs(ray), jnp.abs(cost))
        return (largest(defect) <= slack * largest(ray)) & (dot(ray, cost) < -doubt)

    flat = data.P is None or largest(rmatvec(data.P, d)) <= slack * jnp.max(jnp.abs(data.P))
    infeasible = proves(v, data.b, rmatvec(data.A, v), point.x)
    return Rays(v, d, infeasible, flat & proves(d, data.q, outside, point.y))


def ray_slack(data: Data) -> float:
    """How nearly a ray's equations must hold: 2e-9 in float64 and 2e-4 in float32."""
    return data.eps**0.55
