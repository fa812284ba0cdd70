"""What proves a status: small residuals for a solution, and a ray for a problem with none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import dot, matvec, rmatvec, sums_and_maxima
from jadmm.problems.qp.problem import Problem
from jadmm.solution import History

# The default atol leaves room for this many roundings.
_FLOOR = 8
# A ray must rule out solutions up to this many times larger than the current point.
_REACH = 100


class Point(NamedTuple):
    """A primal and dual point in the user's units, z = Ax clipped to the bounds, and its errors."""

    x: jax.Array
    y: jax.Array
    z: jax.Array
    objective: jax.Array
    primal: jax.Array
    dual: jax.Array
    gap: jax.Array

    def entry(self, iterations: jax.Array) -> History:
        """This point as one check of a history."""
        return History(iterations, self.primal, self.dual, self.objective, self.gap)


class Verdict(NamedTuple):
    """Whether the tolerance is met, and the worst error that fails it, in units of rounding."""

    met: jax.Array
    roundings: jax.Array


def certify(
    problem: Problem, x: jax.Array, y: jax.Array, options: Options
) -> tuple[Point, Verdict]:
    """Measure ‖Ax − z‖∞, ‖Px + q + Aᵀy‖∞ and |xᵀPx + qᵀx + Σ yᵢ·boundᵢ|.

    Each must be within atol + rtol·(its largest term) with its own rounding error added, so that
    the verdict stands when someone sums the same terms in another order.
    """
    P, q, A, lower, upper = problem
    Px, Ax, At_y = rmatvec(P, x), matvec(A, x), rmatvec(A, y)
    z, pressure = problem.clip(Ax), y * problem.bound(y)
    Px_terms = rmatvec(jnp.abs(P), jnp.abs(x))
    (quadratic, linear, x_terms), (dual, dual_size, dual_terms, cost_unit) = sums_and_maxima(
        (x * Px, x * q, jnp.abs(x) * (Px_terms + jnp.abs(q))),
        (
            jnp.abs(Px + q + At_y),
            _largest(Px, q, At_y),
            Px_terms + jnp.abs(q) + rmatvec(jnp.abs(A), jnp.abs(y)),
            _largest(q, jnp.diagonal(P)),
        ),
    )
    (support, y_terms), (primal, primal_size, primal_terms, bound_unit) = sums_and_maxima(
        (pressure, jnp.abs(pressure)),
        (
            jnp.abs(Ax - z),
            _largest(Ax, z),
            matvec(jnp.abs(A), jnp.abs(x)),
            _largest(*(jnp.where(jnp.isinf(bound), 0, bound) for bound in (lower, upper))),
        ),
    )
    gap = jnp.abs(quadratic + linear + support)
    errors = jnp.stack([primal, dual, gap])
    sizes = jnp.stack([primal_size, dual_size, _largest(quadratic, linear, support)])
    noise = problem.eps / 2 * jnp.stack([primal_terms, dual_terms, x_terms + y_terms])

    atol, rtol = (1e-5, 1e-4) if x.dtype == jnp.float32 else (1e-9, 1e-9)
    if options.atol is None:
        # Data in small units must not pass for solved. The dual residual gets no floor, which
        # would grow along the ray of an unbounded problem until it hid it.
        units = jnp.stack([bound_unit, cost_unit, cost_unit])
        floor = noise * jnp.asarray([_FLOOR, 0, _FLOOR], x.dtype)
        tolerance = atol * jnp.where(units > 0, jnp.minimum(units, 1), 1) + floor
    else:
        tolerance = options.atol
    tolerance += (rtol if options.rtol is None else options.rtol) * sizes
    met = (errors + noise <= tolerance) & jnp.isfinite(errors + noise)
    verdict = Verdict(jnp.all(met), jnp.max(jnp.where(met | (errors == 0), 0, errors / noise)))
    return Point(x, y, z, quadratic / 2 + linear, primal, dual, gap), verdict


def _largest(*values: jax.Array) -> jax.Array:
    first, *rest = map(jnp.abs, values)
    return jnp.maximum(first, _largest(*rest)) if rest else first


def normalised(ray: jax.Array) -> jax.Array:
    """The ray at unit ∞-norm, unless it is zero."""
    size = jnp.max(jnp.abs(ray))
    return ray / jnp.where(size > 0, size, 1)


def proves_infeasible(problem: Problem, ray: jax.Array, x: jax.Array) -> jax.Array:
    """Whether Aᵀ·ray = 0 and Σ rayᵢ·boundᵢ < 0, for an admissible unit ray and scaled data.

    A feasible x would have ⟨Aᵀ·ray, x⟩ at most that sum, so a defect in the first condition is
    weighed against the size of x.
    """
    defect, pressure = jnp.abs(rmatvec(problem.A, ray)), ray * problem.bound(ray)
    doubt = _REACH * dot(defect, jnp.abs(x)) + _slack(problem) * jnp.sum(jnp.abs(pressure))
    return (jnp.max(defect) <= _slack(problem)) & (tree.total(pressure) < -doubt)


def proves_unbounded(problem: Problem, ray: jax.Array, y: jax.Array) -> jax.Array:
    """Whether P·ray = 0, qᵀ·ray < 0 and no bound stops A·ray, for a unit ray and scaled data."""
    P, q, A, _, _ = problem
    moved = matvec(A, ray)
    defect = jnp.abs(problem.admissible(moved))
    doubt = _REACH * dot(defect, jnp.abs(y)) + _slack(problem) * dot(jnp.abs(q), jnp.abs(ray))
    flat = jnp.max(jnp.abs(matvec(P, ray))) <= _slack(problem) * jnp.max(jnp.abs(P))
    return flat & (jnp.max(defect) <= _slack(problem)) & (dot(q, ray) < -doubt)


def is_feasible(problem: Problem, x: jax.Array) -> jax.Array:
    """Whether x is within the bounds as nearly as a ray's equations hold, for scaled data."""
    Ax = matvec(problem.A, x)
    return jnp.max(jnp.abs(Ax - problem.clip(Ax))) <= _slack(problem) * (1 + jnp.max(jnp.abs(x)))


def _slack(problem: Problem) -> float:
    """How nearly a ray's equations must hold: 4e-10 in float64 and 7e-5 in float32."""
    return problem.eps**0.6
