"""Solve one lasso: quick rounds that finish most instances, then careful ones for the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor, small_gram
from jadmm.linalg.products import count, dot, sums_and_maxima
from jadmm.loop import record
from jadmm.problems.lasso import polish
from jadmm.problems.lasso.certificate import Certificate, Verdict, certify, relative_tolerance
from jadmm.problems.lasso.scaled import Scaled
from jadmm.prox.quadratics import FactoredLeastSquares
from jadmm.solution import History, Status

MAX_ITER, RELAXATION, BURST = 10_000, 1.8, 8
# The quick rounds are bounded, so that one hard instance cannot hold up a wide pool.
_QUICK_STEPS_SHARED, _QUICK_STEPS_PRIVATE = 192, 48
_PRIVATE_BURST, _CAREFUL_BURST = 12, 32
_LEAST_FIRST_RHO, _MOST_FIRST_RHO = 0.02, 0.7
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


def begin(problem: Scaled, options: Options, warm: Any, status: jax.Array) -> Progress:
    """Start from zero, or from `warm` = (x, w, rho), and stop at once if that is optimal."""
    x, w, rho = None, jnp.zeros_like(problem.At_b), jnp.asarray(_MOST_FIRST_RHO, problem.b.dtype)
    if warm is not None:
        usable = tree.every(jax.tree.map(jnp.isfinite, warm))
        x, w, rho = tree.where(usable, warm, (w, w, rho))
        x = jnp.maximum(x, 0) if problem.penalty.positive else x
        if options.rho is not None:
            w = _at_rho(problem, w, rho, options.rho)
    best, verdict = certify(problem, x, options)
    if warm is None:
        # A smaller penalty means a larger support, whose Gram matrix has smaller eigenvalues.
        rho = jnp.clip(3.5 * jnp.sqrt(verdict.s), _LEAST_FIRST_RHO, _MOST_FIRST_RHO)
    solved = (verdict.met & _has_penalty(problem)) | (verdict.roundings == 0)
    status = jnp.where(record.is_running(status) & solved, Status.CONVERGED.value, status)
    history = record.blank_history(options.recorded, BURST, _entry(best, jnp.int32(0)))
    return Progress(w, rho if options.rho is None else options.rho, best, status, history)


def solve(problem: Scaled, options: Options, start: Progress) -> tuple[Progress, jax.Array]:
    """Run both phases. Returns the end and the number of iterations."""
    columns = problem.columns
    loss = _loss(problem, columns.A, RidgeFactor.spectral(columns.A)) if columns.shared else None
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


def _quick_phase(
    problem: Scaled, options: Options, loss: FactoredLeastSquares | None, start: Progress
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
        if loss is None:
            z, y = _gradient_steps(problem, last.x, last.y, turn.steps)
            polished, x = jnp.asarray(True), polish.quick_polish(problem, z, y, rtol)
        else:
            w = _steps(problem, options, loss, w, rho, turn.steps)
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
        going = ~converged
        if options.rho is None:
            move = best.x - last.x
            rho = _next_rho(progress.rho, move, dot(move, last.y - best.y))
            w = _at_rho(problem, w, progress.rho, rho)
            going &= ~floor
        if loss is None:
            going &= fits(x) | (turn.iterations == _PRIVATE_BURST)
        # ADMM goes on from a polished point, unless a fixed rho asks for its own iterates.
        w = jnp.where(converged | (improved & (options.rho is None)), best.x + best.y / rho, w)
        status = record.first_status((converged, Status.CONVERGED))
        history = record.record(progress.history, _entry(best, turn.iterations))
        return Progress(w, rho, best, status, history), going

    running = record.is_running(start.status) & _has_penalty(problem)
    if loss is not None:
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
    shared_loss: FactoredLeastSquares | None,
    start: Progress,
    done: jax.Array,
) -> tuple[Progress, jax.Array]:
    """Rounds of undisturbed ADMM, which always converges, with a Newton polish on the side."""
    A = problem.columns.dense()
    gram = small_gram(A)

    def advance(state: tuple[Progress, jax.Array, jax.Array], _: Any) -> tuple[Any, jax.Array]:
        progress, iterations, idle = state
        last, rho = progress.best, progress.rho
        loss = shared_loss or _loss(problem, A, RidgeFactor.at(A, gram, rho))
        steps = jnp.minimum(_CAREFUL_BURST, options.max_iter - iterations)
        w, iterations = _steps(problem, options, loss, progress.w, rho, steps), iterations + steps
        z, more = problem.penalty.prox(w, 1 / rho), iterations < options.max_iter

        value = problem.objective(z)
        behind = last.objective * (1 - _noise(z.dtype)) < value
        guess = tree.where(behind, (last.x, last.y), (z, rho * (w - z)))
        # At max_iter a fixed rho returns ADMM's own point, and otherwise the better one.
        final = jnp.where(behind & (done + steps < iterations) & (options.rho is None), last.x, z)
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
            rho = jnp.where(iterations <= _ADAPT_UNTIL, _next_rho(rho, move, curvature), rho)
        w = jnp.where(running, z + (w - z) * (progress.rho / rho), best.x + best.y / rho)
        history = record.record(progress.history, _entry(best, iterations))
        return (Progress(w, rho, best, status, history), iterations, idle), running & more

    end, _ = loop.run(advance, (start, done, jnp.int32(0)), max_iter=options.max_iter, drain=False)
    return end[:2]


def _loss(problem: Scaled, A: jax.Array, factor: RidgeFactor) -> FactoredLeastSquares:
    return FactoredLeastSquares(A, problem.b, factor, factor.project(problem.b, problem.At_b))


def _steps(
    problem: Scaled, options: Options, loss: FactoredLeastSquares, w: Any, rho: Any, steps: Any
) -> jax.Array:
    relaxation = RELAXATION if options.relaxation is None else options.relaxation
    step_size = 1 / rho

    def step(w: jax.Array) -> jax.Array:
        # ADMM's step in the one variable w = z + u: two passes over memory, and not four.
        v = 2 * problem.penalty.prox(w, step_size) - w  # z − u
        x = loss.factor.minimise(loss.projected, v, rho)
        return w + relaxation * (x - (v + w) / 2)

    return loop.repeat(steps, step, w)


def _gradient_steps(problem: Scaled, x: jax.Array, y: jax.Array, steps: Any) -> tuple[Any, Any]:
    """Forward-backward steps with Barzilai-Borwein lengths, which need no factor."""
    penalty = problem.penalty

    def step(state: Any) -> Any:
        x, y, length = state
        moved = penalty.shrink(x + length * y, length * penalty.l1)
        new_y = problem.At_b - problem.columns.normal(moved) - penalty.ridge(moved)
        d, bent = moved - x, jnp.where(moved != 0, y - new_y, 0)
        (curvature, size), _ = sums_and_maxima((d * bent, bent * bent))
        return moved, new_y, jnp.where((curvature > 0) & (size > 0), curvature / size, length)

    return loop.repeat(steps, step, (x, y, jnp.asarray(0.5, x.dtype)))[:2]


def _at_rho(problem: Scaled, w: jax.Array, rho: jax.Array, new_rho: jax.Array) -> jax.Array:
    """The w that has the same z and the same multiplier at a new rho."""
    return w + (w - problem.penalty.prox(w, 1 / rho)) * (rho / new_rho - 1)


def _next_rho(rho: jax.Array, move: jax.Array, curvature: jax.Array) -> jax.Array:
    """Move rho halfway, in ratio, to ‖Ad‖/‖d‖, where d is the last move and `curvature` ‖Ad‖²."""
    target = jnp.clip(jnp.sqrt(curvature / dot(move, move)), rho / 10, 10 * rho)
    return jnp.where(curvature > 0, jnp.clip(jnp.sqrt(rho * target), 1e-4, 1e2), rho)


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
