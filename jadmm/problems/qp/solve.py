"""Solve one QP: quick rounds that finish most instances, then careful ones for the rest."""

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.problems.qp.careful import QPState, careful_rounds
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.problem import Problem, definite_factor
from jadmm.problems.qp.quick import QUICK_STEPS, Progress, quick_rounds
from jadmm.solution import Solution, Status

# A history has room for a check every so many steps. Only the last rounds are shorter.
_STEPS_PER_CHECK = 4


def solve(
    shared: bool,
    matrices: tuple[jax.Array, jax.Array],
    vectors: tuple[jax.Array, jax.Array, jax.Array],
    warm: QPState | None,
    options: Options,
) -> Solution:
    """Solve for `matrices` = (P, A), which a batch may share, and `vectors` = (q, lower, upper)."""
    problem = Problem(matrices[0], vectors[0], matrices[1], *vectors[1:])
    m, n = problem.A.shape
    progress, state = _begin(problem, options, warm)
    if options.rho is None:
        progress = quick_rounds(shared, problem, options, progress, state.age)
    point, running = progress.point, record.is_running(progress.status)
    moved = progress.iterations > 0
    age = jnp.where(moved, jnp.minimum(state.age + progress.iterations, QUICK_STEPS), state.age)
    state = state._replace(
        x=point.x,
        y=point.y,
        z=jnp.where(moved, point.z, state.z),
        age=jnp.where(running, age, 0),
    )
    # With no step taken, the data are still unchecked, even if max_iter is zero.
    progress, state = loop.when(
        running & ((progress.iterations < options.max_iter) | ~moved),
        lambda both: careful_rounds(problem, options, *both),
        (progress, state),
        cpu_width=1,
        scratch=n * (4 * n + 2 * m),
    )
    failed = record.has_failed(progress.status)
    point = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), progress.point)
    return Solution(
        x=point.x,
        z=point.z,
        dual=point.y,
        objective=point.objective,
        status=progress.status,
        iterations=progress.iterations,
        primal_residual=point.primal,
        dual_residual=point.dual,
        gap=point.gap,
        state=state,
        history=progress.history,
    )


def _begin(problem: Problem, options: Options, warm: QPState | None) -> tuple[Progress, QPState]:
    """Start from zero or from `warm`, and stop at once if that is still optimal."""
    x, y = jnp.zeros_like(problem.q), jnp.zeros_like(problem.lower)
    zero, solved = jnp.zeros_like(x[0]), jnp.asarray(False)
    state = QPState(x, y, y, y, zero, jnp.int32(0), y, x)
    point = Point(x, y, y, zero, zero, zero, zero)
    if warm is not None:
        # The iterates of a problem with no solution have run far off along its certificate.
        rays = (warm.primal_certificate, warm.dual_certificate)
        usable = tree.every([*map(jnp.isfinite, warm), *(ray == 0 for ray in rays)])
        warm = warm._replace(y=problem.admissible(warm.y), primal_certificate=y, dual_certificate=x)
        state = tree.where(usable, warm, state)
        problem = problem.symmetrised()
        point, verdict = certify(problem, state.x, state.y, options)
        # Any other P has its convexity checked by the careful rounds, before they take a step.
        valid = definite_factor(problem.P)[1] & problem.has_ordered_bounds() & options.valid()
        solved = verdict.met & valid
    status = record.first_status((solved, Status.CONVERGED))
    history = record.blank_history(options.recorded, _STEPS_PER_CHECK, point.entry(jnp.int32(0)))
    return Progress(point, status, jnp.int32(0), history), state
