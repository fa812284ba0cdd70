"""Solve one lasso: quick rounds that finish most instances, then careful ones for the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor, small_gram
from jadmm.linalg.products import count, dot
from jadmm.loop import record
from jadmm.problems.lasso import polish, steps
from jadmm.problems.lasso.certificate import Certificate, Verdict, certify, relative_tolerance
from jadmm.problems.lasso.scaled import Scaled
from jadmm.solution import History, Status

MAX_ITER, RELAXATION, BURST = 10_000, 1.8, 8
# The quick rounds are bounded, so that one hard instance cannot hold up a wide pool.
_QUICK_STEPS_SHARED, _QUICK_STEPS_PRIVATE = 192, 48
_PRIVATE_BURST, _CAREFUL_BURST = 12, 32
# Convergence is guaranteed only once rho has stopped changing.
_ADAPT_UNTIL = 400
# Within this many roundings of optimal, a gap that stops falling has reached its floor.
_NEAR_FLOOR, _PATIENCE = 16, 3
# A floor above this many times rtol is left for the careful rounds, whose floor is lower.
_QUICK_FLOOR = 3


class Progress(NamedTuple):
    """ADMM's iterates as w = z + u, from which g's prox recovers z, and the point to return."""

    w: jax.Array
    rho: jax.Array
    best: Certificate
    status: jax.Array
    history: History | None


def solve(
    problem: Scaled, options: Options, warm: Any, status: jax.Array
) -> tuple[Progress, jax.Array]:
    """Run both phases, from zero or from `warm` = (x, w, rho). Returns the end and its steps."""
    columns, (m, n) = problem.columns, problem.columns.A.shape
    held, quick, careful = options.rho, None, None
    if columns.gram is not None and m >= n and held is None:
        # Sharing rho halves the cost of a step, and a tall problem needs few more of them.
        held = steps.common_rho(columns.gram)
        quick = steps.by_inverse(problem, columns.gram, held)
    elif columns.shared:
        quick = careful = steps.by_factor(problem, RidgeFactor.spectral(columns.A))
    progress, iterations = _begin(problem, options, warm, status, held), jnp.int32(0)
    if quick is not None or held is None:
        progress, iterations = _quick_phase(problem, options, quick, progress, adapt=held is None)
    return loop.when(
        record.is_running(progress.status) & (iterations < options.max_iter),
        lambda state: _careful_phase(problem, options, careful, *state),
        (progress, iterations),
        cpu_width=1,
        scratch=4 * polish.newton_size(m, n) ** 2 + (0 if columns.shared else 3 * m * n),
    )


def _begin(problem: Scaled, options: Options, warm: Any, status: jax.Array, held: Any) -> Progress:
    """The start, at the rho that is `held` if any, and already converged if it is optimal."""
    x, w, rho = None, jnp.zeros_like(problem.At_b), jnp.ones_like(problem.unit)
    if warm is not None:
        usable = tree.every(jax.tree.map(jnp.isfinite, warm))
        x, w, rho = tree.where(usable, warm, (w, w, rho))
        x = jnp.maximum(x, 0) if problem.penalty.positive else x
        w = w if held is None else steps.at_rho(problem, w, rho, held)
    best, verdict = certify(problem, x, options)
    rho = steps.first_rho(verdict.s) if warm is None else rho
    solved = (verdict.met & _has_penalty(problem)) | (verdict.roundings == 0)
    status = jnp.where(record.is_running(status) & solved, Status.CONVERGED.value, status)
    history = record.blank_history(options.recorded, BURST, _entry(best, jnp.int32(0)))
    return Progress(w, rho if held is None else held, best, status, history)


def _quick_phase(
    problem: Scaled, options: Options, minimise: steps.Minimise | None, start: Progress, adapt: bool
) -> tuple[Progress, jax.Array]:
    """Rounds of ADMM steps, a polish on a working set, and a check.

    A private matrix has no factor yet, and making one costs more than most instances need in all,
    so its rounds take gradient steps in place of ADMM's.
    """
    m, n = problem.columns.A.shape
    size, dtype = polish.working_set_size(m, n), start.w.dtype
    rtol = relative_tolerance(options, dtype)

    def fits(x: jax.Array) -> Any:
        return size == n or count(x != 0, dtype) < size

    def advance(progress: Progress, turn: loop.Round) -> tuple[Progress, jax.Array]:
        w, rho, last = progress.w, progress.rho, progress.best
        if minimise is None:
            z, y = steps.gradient_steps(problem, last.x, last.y, turn.steps)
            polished, x = jnp.asarray(True), polish.quick_polish(problem, z, y, rtol)
        else:
            w = steps.admm_steps(problem, minimise, options.relaxation, w, rho, turn.steps)
            z = problem.penalty.prox(w, 1 / rho)
            # A run that ends at max_iter returns ADMM's own point.
            polished = turn.live & fits(z) & (turn.iterations < options.max_iter)
            x = loop.when(
                polished,
                lambda z: polish.quick_polish(problem, z, rho * (w - z), rtol),
                z,
                cpu_width=polish.cpu_width(size, dtype),
                scratch=size**2,
            )
        best, verdict = certify(problem, x, options)
        floor = _has_settled(best, verdict, last)
        low = best.gap <= _QUICK_FLOOR * rtol * best.objective
        converged = verdict.met | (floor & low & (options.atol is None))
        improved = polished & (best.objective <= last.objective * (1 + _noise(dtype)))
        going = ~converged & ~(floor & (options.rho is None))
        if adapt:
            move = best.x - last.x
            rho = steps.next_rho(progress.rho, move, dot(move, last.y - best.y))
            w = steps.at_rho(problem, w, progress.rho, rho)
        if minimise is None:
            going &= fits(x) | (turn.iterations == _PRIVATE_BURST)
        # ADMM goes on from a polished point, unless a fixed rho asks for its own iterates.
        w = jnp.where(converged | (improved & (options.rho is None)), best.x + best.y / rho, w)
        status = record.first_status((converged, Status.CONVERGED))
        history = record.record(progress.history, _entry(best, turn.iterations))
        return Progress(w, rho, best, status, history), going

    running = record.is_running(start.status) & _has_penalty(problem)
    if minimise is not None:
        limit = jnp.minimum(options.max_iter, _QUICK_STEPS_SHARED)
        return loop.run(advance, start, running, max_iter=limit, burst=BURST, drain=False)
    # Whole rounds only, so that the steps up to max_iter are ADMM's.
    limit = jnp.clip(options.max_iter - 1, 0, _QUICK_STEPS_PRIVATE)
    limit, scratch = limit - limit % _PRIVATE_BURST, size * (size + m)
    return loop.run(
        advance, start, running, max_iter=limit, burst=_PRIVATE_BURST, drain=False, scratch=scratch
    )


def _careful_phase(
    problem: Scaled,
    options: Options,
    shared: steps.Minimise | None,
    start: Progress,
    done: jax.Array,
) -> tuple[Progress, jax.Array]:
    """Rounds of undisturbed ADMM, which always converges, with a Newton polish on the side."""
    A = problem.columns.dense()
    m, n = A.shape
    gram = small_gram(A) if problem.columns.gram is None or m < n else problem.columns.gram

    def advance(state: tuple[Progress, jax.Array, jax.Array], _: Any) -> tuple[Any, jax.Array]:
        progress, iterations, idle = state
        last, rho = progress.best, progress.rho
        minimise = shared or steps.by_factor(problem, RidgeFactor.at(A, gram, rho))
        burst = jnp.minimum(_CAREFUL_BURST, options.max_iter - iterations)
        w = steps.admm_steps(problem, minimise, options.relaxation, progress.w, rho, burst)
        iterations += burst
        z, more = problem.penalty.prox(w, 1 / rho), iterations < options.max_iter

        value = problem.objective(z)
        behind = last.objective * (1 - _noise(z.dtype)) < value
        guess = tree.where(behind, (last.x, last.y), (z, rho * (w - z)))
        # At max_iter a fixed rho returns ADMM's own point, and otherwise the better one.
        final = jnp.where(behind & (done + burst < iterations) & (options.rho is None), last.x, z)
        x = jax.lax.cond(more, lambda: polish.careful_polish(problem, *guess), lambda: final)
        best, verdict = certify(problem, x, options, exact=True)

        idle = jnp.where(_has_settled(best, verdict, last), idle + 1, 0)
        at_floor = more & (verdict.roundings <= 1) & (options.atol is None)
        status = record.first_status(
            (~jnp.isfinite(best.objective + value), Status.NON_FINITE),
            (verdict.met | at_floor, Status.CONVERGED),
            (idle >= _PATIENCE, Status.STALLED),
        )
        running = record.is_running(status)
        if options.rho is None:
            move = z - problem.penalty.prox(progress.w, 1 / rho)
            bent = problem.columns.times(move)
            curvature = dot(bent, bent) + dot(move, problem.penalty.ridge(move))
            rho = jnp.where(iterations <= _ADAPT_UNTIL, steps.next_rho(rho, move, curvature), rho)
        w = jnp.where(running, z + (w - z) * (progress.rho / rho), best.x + best.y / rho)
        history = record.record(progress.history, _entry(best, iterations))
        return (Progress(w, rho, best, status, history), iterations, idle), running & more

    end, _ = loop.run(advance, (start, done, jnp.int32(0)), max_iter=options.max_iter, drain=False)
    return end[:2]


def _has_penalty(problem: Scaled) -> jax.Array:
    """Without a penalty, only Newton steps on exact residuals show that x is accurate."""
    return problem.penalty.level * jnp.max(problem.penalty.weights) > 0


def _has_settled(best: Certificate, verdict: Verdict, last: Certificate) -> jax.Array:
    return (verdict.roundings <= _NEAR_FLOOR) & (best.gap >= last.gap / 2)


def _noise(dtype: jnp.dtype) -> float:
    """The relative error with which two objectives can be compared."""
    return 64 * float(jnp.finfo(dtype).eps)


def _entry(best: Certificate, iterations: jax.Array) -> History:
    return History(iterations, jnp.zeros_like(best.gap), best.residual, best.objective, best.gap)
