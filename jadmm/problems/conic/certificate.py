"""The residuals that prove a point optimal, and the rays that prove that there is none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.driver import Certificate, Error, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.matrices import Matrix
from jadmm.linalg.products import dot, everywhere, largest_entry, total
from jadmm.problems.conic import scales
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.frame import Frame
from jadmm.problems.conic.scales import ROUNDINGS, Scales
from jadmm.transforms.fusion import scalars_once

#: The default rtol, in float32 and in float64.
TOLERANCES = 1e-4, 1e-9
# An entry of a ray below this share of `ray_slack` is a trace of the iterate, and is dropped.
_TRACE = 0.1
# A ray must rule out solutions up to this many times larger than the current point.
_REACH = 100


class Answer(NamedTuple):
    """A point with its objective, which is infinite if the problem has no solution.

    The point is in its `frame`, if the solve has one. Outside that it could not hold its digits.
    """

    point: Point
    objective: jax.Array
    frame: Frame | None = None


def relative_tolerance(data: Data, options: Options) -> jax.Array:
    """The user's rtol, or the default."""
    default = TOLERANCES[data.q.dtype != jnp.float32]
    return jnp.asarray(default if options.rtol is None else options.rtol, data.q.dtype)


def unjudged(data: Data, point: Point) -> Certificate:
    """A point's measures and its merit, with no verdict."""
    (x, s, y), (rows, columns) = point, data.residuals(point)
    objective = data.objective(x)
    return Certificate(
        Answer(point, objective, Frame.identity(data) if data.reframes else None),
        objective,
        largest(rows * data.units.s),
        largest(columns * data.cost / data.units.x),
        data.cost * jnp.abs(dot(x, columns) - dot(y, rows) + dot(y, s)),
        merit=jnp.ceil(8 * jnp.log2(distance(data, point) + data.eps)),
    )


def certify(data: Data, point: Point, options: Options) -> Certificate:
    """Judge each row and column against its own terms, and the gap against the objective.

    The gap is xᵀ(Px + q + Aᵀy) − yᵀ(Ax + s − b) + yᵀs. It is tested with no term allowed to cancel
    another, which a point that has run far off cannot pass.
    """
    rtol, rounding = relative_tolerance(data, options), ROUNDINGS * data.eps
    x, _, y = point = _at_origin_if_optimal(data, point, rtol)
    (rows, columns), (row_terms, column_terms) = data.residuals(point), data.terms(x, y)
    # A projection spreads its rounding over all the rows of a cone.
    row_noise = rounding * data.product.largest(row_terms)
    row_atol = scales.row_atol(data, rtol) + row_noise
    column_atol = scales.cost_floor(data, x, scales.usual_atol(data, rtol), rtol)
    column_atol += rounding * (column_terms + jnp.minimum(scales.column_spread(data, y), 1))

    def worst(residual: jax.Array, terms: jax.Array, default: jax.Array, unit: jax.Array) -> Error:
        atol = default if options.atol is None else options.atol / unit + data.eps**2
        shares = jnp.abs(residual) / (atol + rtol * terms)
        return Error(largest(shares), 0 * rtol, 0, atol=1)

    found = unjudged(data, point)
    noise = rounding * (dot(jnp.abs(x), column_terms) + dot(jnp.abs(y), row_terms))
    spread = dot(jnp.abs(y), row_noise)
    # The same at an x as large as b, which is what the data alone can justify.
    reach = jnp.full_like(x, jnp.maximum(largest(data.b), 1))
    own = rounding * (dot(reach, data.terms(reach, 0 * y)[1]) + total(jnp.abs(data.b)))
    # What a cone spreads to its small rows is not their terms' rounding, so it is capped.
    capped = scales.cost_floor(data, x, rounding + jnp.minimum(spread, own), rtol)
    floor = data.cost * (capped + jnp.minimum(noise, own))
    noise += spread
    excess = Error(data.cost * doubt(data, point), jnp.abs(found.point.objective), floor)
    errors = (
        worst(rows, row_terms, row_atol, data.units.s),
        worst(columns, column_terms, column_atol, data.cost / data.units.x),
        excess._replace(floor=data.cost * noise, atol=floor if options.atol is None else None),
    )
    return scalars_once(found._replace(errors=errors, excess=excess))


def doubt(data: Data, point: Point) -> jax.Array:
    """The gap, with no term allowed to cancel another."""
    (x, s, y), (rows, columns) = point, data.residuals(point)
    return dot(jnp.abs(x), jnp.abs(columns)) + dot(jnp.abs(y), jnp.abs(rows)) + jnp.abs(dot(y, s))


def _at_origin_if_optimal(data: Data, point: Point, rtol: jax.Array) -> Point:
    """x = 0 in place of an x that is only rounding, if y proves it optimal.

    The objective is then zero, so no tolerance relative to it would pass that rounding.
    """
    origin = Point(jnp.zeros_like(point.x), data.b, point.y)
    noise = ROUNDINGS * data.eps * scales.column_spread(data, point.y)
    allowed = rtol * data.terms(origin.x, point.y)[1] + noise
    optimal = (
        largest(point.x) <= scales.usual_atol(data, rtol),
        data.product.split(data.b).y == 0,
        (point.y == 0) | (data.b == 0),
        jnp.abs(data.stationarity(origin.x, point.y)) <= allowed,
    )
    return tree.where(tree.every(optimal), origin, point)


def distance(data: Data, point: Point, allowed: Scales | None = None) -> jax.Array:
    """One number to compare points by. The rounding of a distant bound does not drown the rest."""
    rows, columns = data.residuals(point)
    if allowed is not None:
        rows, columns = rows / allowed.rows, columns / allowed.columns
    return largest(rows / (1 + jnp.abs(data.b)), columns)


def largest(*vectors: jax.Array) -> jax.Array:
    """The largest magnitude in any of the vectors."""
    return largest_entry(jnp.concatenate(vectors))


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

    Each equation must hold beside the entries that the ray meets in it, since a tiny entry still
    forbids the ray. A solution would undo the inequality through any defect in the equations, so
    that is weighed against the size of the point.
    """
    d, v, slack = normalised(x_move), normalised(y_move), ray_slack(data)
    d = jnp.where(jnp.abs(d) > _TRACE * slack, d, 0)
    v = jnp.where(data.product.largest(jnp.abs(v)) > _TRACE * slack, v, 0)
    v, outside = jax.vmap(data.product.split)(-jnp.stack([v, data.times(d)])).y

    def entries(matrix: Matrix, ray: jax.Array) -> jax.Array:
        return largest(ray) * matrix.row_maxima((ray != 0).astype(ray.dtype))

    def cancels(defect: jax.Array, sizes: jax.Array) -> jax.Array:
        return everywhere(jnp.abs(defect) <= slack * sizes)

    def descends(ray: jax.Array, cost: jax.Array, defect: jax.Array, other: jax.Array) -> jax.Array:
        margin = _REACH * dot(jnp.abs(defect), jnp.abs(other))
        margin += ROUNDINGS * data.eps * dot(jnp.abs(ray), jnp.abs(cost))
        return dot(ray, cost) < -margin

    pull = data.A.T @ v
    infeasible = cancels(pull, entries(data.A.T, v)) & descends(v, data.b, pull, point.x)
    flat = data.P is None or cancels(data.P.T @ d, entries(data.P, d))
    inside = cancels(outside, data.product.largest(entries(data.A, d)))
    return Rays(v, d, infeasible, flat & inside & descends(d, data.q, outside, point.y))


def ray_slack(data: Data) -> float:
    """How nearly a ray's equations must hold: 2e-9 in float64 and 2e-4 in float32."""
    return data.eps**0.55
