"""Solve one lasso: quick rounds that finish most instances, then careful ones for the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor, small_gram
from jadmm.loop import record
from jadmm.methods.admm import ADMM, RELAXATION, ADMMState
from jadmm.methods.solve import BURST
from jadmm.problems.lasso import polish
from jadmm.problems.lasso.certificate import Certificate, Verdict, certify, relative_tolerance
from jadmm.problems.lasso.scaled import Scaled
from jadmm.prox.quadratics import FactoredLeastSquares
from jadmm.solution import History, Status

# The quick rounds are bounded, so that one hard instance cannot hold up a wide pool.
_QUICK_STEPS_SHARED, _QUICK_STEPS_PRIVATE = 24 * BURST, 6 * BURST
_CAREFUL_BURST = 4 * BURST
# Convergence is guaranteed only once rho has stopped changing.
_ADAPT_UNTIL = 400
# Rounds without progress, within this factor of the rounding floor, before giving up.
_PATIENCE, _NEAR_FLOOR = 3, 16


class Progress(NamedTuple):
    """ADMM's iterates, and the point that would be returned now."""

    z: jax.Array
    u: jax.Array
    rho: jax.Array
    best: Certificate
    status: jax.Array
    history: History | None


def begin(problem: Scaled, options: Options, warm: Any, status: jax.Array) -> Progress:
    """Start from zero, or from `warm` = (x, z, y, rho), and stop at once if that is optimal."""
    penalty, zero = problem.penalty, jnp.zeros_like(problem.At_b)
    # A smaller penalty means a larger support, whose Gram matrix has smaller eigenvalues.
    lam_max = jnp.max(jnp.where(penalty.l1 > 0, penalty.pull(problem.At_b) / penalty.l1, 0))
    rho = jnp.clip(3.5 / jnp.sqrt(lam_max), 0.02, 0.7)
    x, z, y = None, zero, zero
    if warm is not None:
        usable = tree.every(jax.tree.map(jnp.isfinite, warm))
        x, z, y, rho = tree.where(usable, warm, (zero, zero, zero, rho))
        x = jnp.maximum(x, 0) if penalty.positive else x
    rho = rho if options.rho is None else options.rho
    best, verdict = certify(problem, x, options)
    solved = verdict.met & _has_penalty(problem) | (best.violation == 0)
    status = jnp.where(record.is_running(status), record.first_status((solved, Status.CONVERGED)), status)
    history = record.blank_history(options.recorded, BURST, _entry(best, jnp.int32(0)))
    return Progress(z, y / rho, rho, best, status, history)


def solve(problem: Scaled, options: Options, start: Progress) -> tuple[Progress, jax.Array]:
    """Run both phases. Returns the end and the number of iterations."""
    columns = problem.columns
    loss = None
    if columns.shared:
        factor = RidgeFactor.spectral(columns.A)
        loss = FactoredLeastSquares(columns.A, problem.b, factor, factor.project(problem.b, problem.At_b))
    progress, iterations = start, jnp.int32(0)
    if loss is not None or options.rho is None:
        progress, iterations = _quick_phase(problem, options, loss, start)
    m, n = columns.A.shape
    return loop.when(
        record.is_running(progress.status) & (iterations < options.max_iter),
        lambda state: _careful_phase(problem, options, loss, *state),
        (progress, iterations),
        cpu_width=1,
        scratch=4 * polish.newton_size(m, n) ** 2 + (0 if columns.shared else 3 * m * n),
    )


def _has_penalty(problem: Scaled) -> jax.Array:
    """Without a penalty, only Newton steps on exact residuals show that x is accurate."""
    return jnp.max(problem.penalty.l1) > 0


def _steps(
    problem: Scaled, options: Options, loss: FactoredLeastSquares, progress: Progress, count: Any
) -> tuple[jax.Array, jax.Array]:
    relaxation = RELAXATION if options.relaxation is None else options.relaxation
    method = ADMM(loss, problem.penalty, relaxation=relaxation)

    def step(iterates: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state = method.step(ADMMState(None, *iterates, progress.rho))
        return state.z, state.u

    return loop.repeat(count, step, (progress.z, progress.u))


def _next_rho(rho: jax.Array, move: jax.Array, curvature: jax.Array) -> jax.Array:
    """Move rho halfway, in ratio, to ‖Ad‖/‖d‖, where d is the last move and `curvature` ‖Ad‖²."""
    length = jnp.sum(move * move)
    target = jnp.clip(jnp.sqrt(curvature / length), rho / 10, 10 * rho)
    return jnp.where((curvature > 0) & (length > 0), jnp.clip(jnp.sqrt(rho * target), 1e-4, 1e2), rho)


def _entry(best: Certificate, iterations: jax.Array) -> History:
    return History(iterations, jnp.zeros_like(best.gap), best.violation, best.objective, best.gap)


def _quick_phase(
    problem: Scaled, options: Options, loss: FactoredLeastSquares | None, start: Progress
) -> tuple[Progress, jax.Array]:
    """Rounds of ADMM steps, a polish on a working set, and a check.

    A private matrix has no factor yet, and making one costs more than most instances need in all,
    so its rounds are the polish alone.
    """
    m, n = problem.columns.A.shape
    size = polish.working_set_size(m, n)
    rtol = relative_tolerance(options, start.z.dtype)

    def advance(progress: Progress, turn: loop.Round) -> tuple[Progress, jax.Array]:
        last, rho = progress.best, progress.rho
        if loss is None:
            z, y = last.x, last.y
            x = polish.quick_polish(problem, z, y, rtol)
            polished = jnp.asarray(True)
        else:
            z, u = _steps(problem, options, loss, progress, turn.steps)
            y = rho * u
            fits = jnp.sum((z != 0).astype(z.dtype)) < size + (size == n)
            polished = turn.live & fits & (turn.steps == BURST)
            x = loop.when(polished, lambda z: polish.quick_polish(problem, z, y, rtol), z, scratch=size**2)
        best, verdict = certify(problem, x, options)
        converged = _passes(best, verdict, options, floor_limit=3 * rtol)
        going = ~converged
        if options.rho is None:
            # ADMM goes on from the polished point, unless that is no better than the last one.
            restart = polished & (best.objective <= last.objective + last.noise**2 + 8 * jnp.finfo(x.dtype).eps * last.objective)
            z, y = tree.where(restart, (best.x, best.y), (z, y))
            move = best.x - last.x
            rho = _next_rho(rho, move, jnp.sum(move * (last.y - best.y)))
            going &= ~verdict.at_floor
        if loss is None:
            going &= restart & (jnp.sum((x != 0).astype(x.dtype)) < size + (size == n)) | (turn.iterations == BURST) & going
        status = record.first_status((converged, Status.CONVERGED))
        history = record.record(progress.history, _entry(best, turn.iterations))
        return Progress(z, y / rho, rho, best, status, history), going

    if loss is None:
        limit = jnp.minimum(options.max_iter // BURST * BURST, _QUICK_STEPS_PRIVATE)
    else:
        limit = jnp.minimum(options.max_iter, _QUICK_STEPS_SHARED)
    running = record.is_running(start.status) & _has_penalty(problem)
    scratch = 0 if problem.columns.shared else size * (size + m)
    return loop.run(advance, start, running, max_iter=limit, burst=BURST, drain=False, scratch=scratch)


def _passes(best: Certificate, verdict: Verdict, options: Options, floor_limit: Any) -> jax.Array:
    """Whether to report convergence. By default, a gap that is only rounding is allowed."""
    if options.atol is not None:
        return verdict.met
    return verdict.met | (verdict.at_floor & (best.gap <= floor_limit * best.objective))


def _careful_phase(
    problem: Scaled,
    options: Options,
    shared_loss: FactoredLeastSquares | None,
    start: Progress,
    done: jax.Array,
) -> tuple[Progress, jax.Array]:
    """Rounds of undisturbed ADMM, which always converges, with a Newton polish on the side."""
    columns = problem.columns
    A = columns.dense()
    gram = small_gram(A) if shared_loss is None else None

    def advance(state: tuple[Progress, jax.Array, jax.Array], _: Any) -> tuple[Any, jax.Array]:
        progress, iterations, idle = state
        last, rho, loss = progress.best, progress.rho, shared_loss
        if loss is None:
            factor = RidgeFactor.at(A, gram, rho)
            loss = FactoredLeastSquares(A, problem.b, factor, factor.project(problem.b, problem.At_b))
        steps = jnp.minimum(_CAREFUL_BURST, options.max_iter - iterations)
        z, u = _steps(problem, options, loss, progress, steps)
        y, iterations = rho * u, iterations + steps

        value = jnp.sum((problem.b - columns.times(z)) ** 2) / 2 + problem.penalty(z)
        x, guide = tree.where(value < last.objective, (z, y), (last.x, last.y))
        whole = steps == _CAREFUL_BURST
        x = jax.lax.cond(whole, lambda: polish.newton_polish(problem, x, guide), lambda: z)
        best, verdict = certify(problem, x, options, exact=True)

        stuck = (best.violation <= _NEAR_FLOOR * best.noise) & (best.gap >= last.gap / 2)
        idle = jnp.where(stuck, idle + 1, 0)
        status = record.first_status(
            (~jnp.isfinite(best.objective + value), Status.NON_FINITE),
            (verdict.met | (verdict.at_floor & whole & (options.atol is None)), Status.CONVERGED),
            (idle >= _PATIENCE, Status.STALLED),
        )
        if options.rho is None:
            move = z - progress.z
            adapted = _next_rho(rho, move, jnp.sum(columns.times(move) ** 2))
            rho = jnp.where(iterations <= _ADAPT_UNTIL, adapted, rho)
        history = record.record(progress.history, _entry(best, iterations))
        running = record.is_running(status) & (iterations < options.max_iter)
        return (Progress(z, y / rho, rho, best, status, history), iterations, idle), running

    end, _ = loop.run(advance, (start, done, jnp.int32(0)), max_iter=options.max_iter, drain=False)
    return end[:2]
