"""The residuals that prove a point optimal, and the sizes against which they are judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.driver import Certificate, Error
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import matvec, rmatvec, sums_and_maxima
from jadmm.loop import platform
from jadmm.loop.batching import if_anyone
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.systems import simple_rows

#: The default rtol, in float32 and in float64.
TOLERANCES = 1e-4, 1e-9
#: The default atol leaves room for this many roundings.
FLOOR = 8
# A floor below this share of the tolerance needs no care.
_NEGLIGIBLE = 0.01
#: Merits. That of a point is at most zero, unless it may be worse than the start.
COLD_MERIT, _WORSE, _BOUNDED = 1, 2, -1000


class Point(NamedTuple):
    """A primal and dual point in the user's units.

    Attributes:
        z: Ax clipped to the bounds.
        ceiling: The objective at the start if that was feasible, or else infinity.
        close: Whether the residuals are small, so that only the objective's error is in question.
    """

    x: jax.Array
    y: jax.Array
    z: jax.Array
    objective: jax.Array
    ceiling: jax.Array
    close: jax.Array


class Details(NamedTuple):
    """A certificate's hint.

    Attributes:
        residual: Px + q + Aᵀy.
        noise: Its rounding.
        complementarity: Σ |yᵢ|·|boundᵢ − (Ax)ᵢ|, with its rounding added.
        feasible: Whether every row is within its tolerance.
        roundings: The worst error that fails its tolerance, in units of its rounding.
    """

    residual: jax.Array
    noise: jax.Array
    complementarity: jax.Array
    feasible: jax.Array
    roundings: jax.Array


def certify(
    data: Data, x: jax.Array, y: jax.Array, ceiling: jax.Array, options: Options
) -> Certificate:
    """Measure ‖Ax − z‖∞, ‖Px + q + Aᵀy‖∞, |xᵀPx + qᵀx + Σ yᵢ·boundᵢ| and each row's violation.

    Each must be within atol + rtol·(its largest term) with its own rounding error added, so that
    the verdict stands when someone sums the same terms in another order. The certificate passes
    only once `bounded` has given it the objective's error.
    """
    P, q, A, lower, upper = data
    half, single = data.eps / 2, x.dtype == jnp.float32
    Px, Ax, At_y = rmatvec(P, x), matvec(A, x), rmatvec(A, y)
    z, bound, curvature = data.clip(Ax), data.bound(y), jnp.abs(jnp.diagonal(P))
    residual, violation = Px + q + At_y, jnp.abs(Ax - z)
    cost_terms = rmatvec(jnp.abs(P), jnp.abs(x)) + jnp.abs(q)
    dual_terms = cost_terms + rmatvec(jnp.abs(A), jnp.abs(y))
    (quadratic, linear, x_terms), (dual, dual_size, dual_noise, cost_unit, gain) = sums_and_maxima(
        (x * Px, x * q, jnp.abs(x) * cost_terms),
        (
            jnp.abs(residual),
            _largest(Px, q, At_y),
            half * dual_terms,
            _largest(q, curvature),
            q * q * _inverse(curvature),
        ),
    )

    weights = jnp.stack([jnp.abs(x), _inverse(jnp.abs(q)), jnp.sqrt(_inverse(curvature))])
    terms, *reach = jax.vmap(matvec, (None, 0))(jnp.abs(A), weights)
    finite = [jnp.where(jnp.isinf(side), 0, jnp.abs(side)) for side in (lower, upper)]
    (support, y_terms, slackness, slackness_terms), maxima = sums_and_maxima(
        (y * bound, jnp.abs(y * bound), jnp.abs(y * (bound - Ax)), jnp.abs(y) * terms),
        (
            violation,
            _largest(Ax, z),
            half * terms,
            _largest(*finite),
            _largest(*(_inverse(_cost(side, *reach)) for side in finite)),
            _cost(jnp.abs(data.clip(jnp.zeros_like(z))), *reach),
        ),
    )
    primal, primal_size, primal_noise, bound_unit, cheapest, forced = maxima
    gap, gap_size = jnp.abs(quadratic + linear + support), _largest(quadratic, linear, support)
    gap_noise = half * (x_terms + y_terms)

    # The objective's least unit: what one variable can gain, or reaching one bound can cost.
    least = _inverse(jnp.maximum(_inverse(gain), cheapest))
    least = jnp.where(least > 0, least, jnp.where(cost_unit > 0, cost_unit, 1))
    # The point's own terms count only as far as the bounds force it away from zero.
    forced = jnp.minimum(x_terms + slackness_terms, len(x) ** 2 * forced)
    rtol = TOLERANCES[not single] if options.rtol is None else options.rtol
    objective = quadratic / 2 + linear
    matters = data.eps * least > _NEGLIGIBLE * rtol * jnp.abs(objective)

    def lowered() -> jax.Array:
        return jnp.where(matters, _unit_without_idle_prices(data, y, reach[1], least), least)

    # A CPU skips that work, which an accelerator does sooner than it could ask the host.
    floor = data.eps * (if_anyone(matters, lowered, least) if platform() == "cpu" else lowered())
    floor += FLOOR * half * (forced + y_terms)

    # Near a bound of zero a row's terms vanish, so it borrows from the move that would matter.
    moved = jnp.maximum((least + gap_size) * reach[0], jnp.sqrt(least + gap_size) * reach[1])
    moved = jnp.minimum(_up_to_one(moved), _up_to_one(bound_unit))
    own = jnp.maximum(terms, jnp.where(jnp.abs(z) > data.eps * moved, jnp.abs(z), moved / 10))

    if options.atol is None:
        # Data in small units must not pass for solved.
        atol = 1e-5 if single else 1e-9
        row_atol, dual_atol = atol + FLOOR * half, atol * _up_to_one(cost_unit)
        primal_atol = atol * _up_to_one(bound_unit) + FLOOR * primal_noise
        gap_atol = dual_atol + FLOOR * gap_noise
    else:
        violation = jnp.maximum(violation - options.atol, 0)
        row_atol, primal_atol, dual_atol, gap_atol = 0, options.atol, options.atol, options.atol
    errors = (
        Error(jnp.max(violation / own), 1, 0, row_atol),
        Error(primal + primal_noise, primal_size, 0, primal_atol),
        Error(dual + dual_noise, dual_size, FLOOR * dual_noise, dual_atol),
        Error(gap + gap_noise, gap_size, 0, gap_atol),
    )

    met = [error.value <= error.goal(options, rtol) + error.floor for error in errors]
    noises = jnp.full_like(gap, half), primal_noise, dual_noise, gap_noise
    failing = (jnp.where(m, 0, e.value / n) for m, e, n in zip(met, errors, noises, strict=True))
    details = Details(
        residual,
        half * dual_terms,
        slackness + half * slackness_terms,
        met[0] & met[1],
        _largest(*failing),
    )
    point = Point(x, y, z, objective, ceiling, tree.every(met))
    merit = _merit(_largest(*(error.relative for error in errors)), point, half * x_terms)
    excess = Error(jnp.full_like(gap, jnp.inf), jnp.abs(objective), floor)
    return Certificate(point, objective, primal, dual, gap, errors, excess, merit, hint=details)


def bounded(found: Certificate, excess: jax.Array, objective: jax.Array) -> Certificate:
    """The certificate with a bound on the objective's error, and with an accurate objective."""
    assert found.excess is not None
    error = found.excess._replace(value=excess, size=jnp.abs(objective))
    point = found.point._replace(objective=objective)
    known = point.close & (excess < jnp.inf)
    merit = _merit(error.relative, point, 0.0)
    merit = jnp.where(known, jnp.where(merit < _WORSE, merit + _BOUNDED, merit), found.rank)
    return found._replace(point=point, objective=objective, excess=error, merit=merit)


def _merit(error: jax.Array, point: Point, noise: jax.Array | float) -> jax.Array:
    """A relative error in steps of a tenth, so that creeping does not count as progress."""
    merit = jnp.minimum(jnp.ceil(8 * jnp.log2(error)), 0)
    return jnp.where(point.objective + noise > point.ceiling, _WORSE, merit)


def _unit_without_idle_prices(
    data: Data, y: jax.Array, by_curvature: jax.Array, least: jax.Array
) -> jax.Array:
    """The objective's `least` unit, lowered to that of the variables that are not idle."""
    idle = _pressed_to_zero(data, y)
    q = jnp.where(idle, 0, data.q)
    curvature = jnp.where(idle, 0, jnp.abs(jnp.diagonal(data.P)))

    by_slope = matvec(jnp.abs(data.A), _inverse(jnp.abs(q)))
    # An infinite bound costs infinity or NaN to reach, and `_inverse` turns both into zero.
    costs = [_cost(jnp.abs(side), by_slope, by_curvature) for side in (data.lower, data.upper)]
    cheapest = jnp.max(_largest(*map(_inverse, costs)))
    _, (gain, cost_unit) = sums_and_maxima(
        (), (q * q * _inverse(curvature), _largest(q, curvature))
    )
    unit = _inverse(jnp.maximum(_inverse(gain), cheapest))
    unit = jnp.where(unit > 0, unit, cost_unit)
    return jnp.where(idle.any() & (unit > 0), jnp.minimum(unit, least), least)


def _pressed_to_zero(data: Data, y: jax.Array) -> jax.Array:
    """Which variables have a cost that presses them on a bound of zero, as a slack's price does.

    Such a variable can gain nothing, and while it is zero its price is neither paid nor rounded.
    """
    from_below, from_above = ((side == 0).astype(y.dtype) for side in (data.lower, data.upper))
    inward = jnp.where(data.equal, -jnp.sign(y) * from_below, from_below - from_above)
    allowed = rmatvec(data.A, jnp.where(simple_rows(data.A), inward, 0))
    return jnp.sign(data.q) * jnp.sign(allowed) > 0


def _cost(distance: jax.Array, by_slope: jax.Array, by_curvature: jax.Array) -> jax.Array:
    """About what it costs to move each row so far, given how far a unit of cost moves it."""
    return distance * _inverse(by_slope) + (distance * _inverse(by_curvature)) ** 2


def _inverse(size: jax.Array) -> jax.Array:
    return jnp.where(size > 0, 1 / size, 0)


def _up_to_one(unit: jax.Array) -> jax.Array:
    return jnp.where(unit > 0, jnp.minimum(unit, 1), 1)


def _largest(*values: jax.Array) -> jax.Array:
    first, *rest = map(jnp.abs, values)
    return jnp.maximum(first, _largest(*rest)) if rest else first
