"""The careful rounds: ADMM, then the method of multipliers, for any convex QP.

A CPU runs them for one instance at a time, so their branches and loops are real.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.methods import multipliers
from jadmm.methods.multipliers import Iterate
from jadmm.problems.qp import certificate
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.problem import Problem, Units, diagnose, equilibrate
from jadmm.problems.qp.quick import QUICK_STEPS, Progress
from jadmm.problems.qp.splitting import FIRST_RHO, admm_round, first_penalties
from jadmm.solution import Status

_BURST, _NEWTON_STEPS = 50, 40
# The age at which ADMM gives way to the method of multipliers.
_NEWTON_AGE = QUICK_STEPS + 2 * _BURST
# Errors within this many roundings have reached their floor once they stop falling. Further off,
# they can rise for dozens of rounds while the multipliers grow.
_NEAR_FLOOR, _PATIENCE_NEAR, _PATIENCE_FAR = 100, 8, 100


class QPState(NamedTuple):
    """What `warm_start` resumes from, and the proof for a problem that has no solution.

    Attributes:
        x: The primal iterate, in the user's units.
        z: The iterate for Ax.
        y: The dual iterate.
        rho: Each row's penalty in the equilibrated problem, if the careful rounds have begun.
        sigma: The weight of their proximal term.
        age: How far an unfinished run has come through the phases. Zero once it has ended.
        primal_certificate: If `PRIMAL_INFEASIBLE`, a v of unit ∞-norm with Aᵀv = 0 and
            upperᵀ·max(v, 0) + lowerᵀ·min(v, 0) < 0. Otherwise zero.
        dual_certificate: If `DUAL_INFEASIBLE`, a d of unit ∞-norm with Pd = 0 and qᵀd < 0, along
            which no bound is met. Otherwise zero.
    """

    x: jax.Array
    z: jax.Array
    y: jax.Array
    rho: jax.Array
    sigma: jax.Array
    age: jax.Array
    primal_certificate: jax.Array
    dual_certificate: jax.Array


class _Run(NamedTuple):
    progress: Progress
    iterate: Iterate
    age: jax.Array
    rays: tuple[jax.Array, jax.Array]  # The last moves of y and of x.
    proofs: jax.Array  # Whether each ray was a certificate.
    best: Point
    roundings: jax.Array  # Those of the best point.
    idle: jax.Array  # Rounds since it improved much.
    has_ray: jax.Array  # Whether the ray of x is proved, so that only feasibility is in question.


def careful_rounds(
    problem: Problem, options: Options, progress: Progress, state: QPState
) -> tuple[Progress, QPState]:
    """Check the data, and go on from `state` until there is a status or `max_iter` is reached."""
    problem = problem.symmetrised()
    scaled, units = equilibrate(problem)
    point, verdict = certify(problem, state.x, state.y, options)
    status = diagnose(problem, options.valid())
    status = jnp.where(record.is_running(status) & verdict.met, Status.CONVERGED.value, status)

    def advance(run: _Run, _: loop.Round) -> tuple[_Run, jax.Array]:
        remaining = options.max_iter - run.progress.iterations
        target = scaled._replace(q=jnp.where(run.has_ray, 0, scaled.q))
        run = run._replace(age=jnp.maximum(run.age, QUICK_STEPS))
        iterate, y, steps = _step(target, options, run.iterate, run.age, remaining)
        run = _judge(problem, scaled, units, options, run, iterate, y, steps)
        return run, going(run.progress)

    def going(progress: Progress) -> jax.Array:
        return record.is_running(progress.status) & (progress.iterations < options.max_iter)

    resumed = state.age > QUICK_STEPS
    rho = jnp.where(resumed, state.rho, FIRST_RHO)
    if options.rho is not None:
        rho = jnp.where(state.age < _NEWTON_AGE, options.rho, rho)
    sigma = jnp.where(resumed, state.sigma, multipliers.first_sigma(problem.eps))
    start = _Run(
        progress._replace(point=point, status=status),
        multipliers.begin(state.x / units.x, state.z / units.z, state.y / units.y, rho, sigma),
        state.age,
        (jnp.zeros_like(state.y), jnp.zeros_like(state.x)),
        jnp.zeros(2, bool),
        point,
        jnp.full_like(sigma, jnp.inf),
        jnp.int32(0),
        jnp.asarray(False),
    )
    end, _ = loop.run(advance, start, going(start.progress), max_iter=options.max_iter, drain=False)
    return _finish(end, units)


def _step(
    problem: Problem, options: Options, iterate: Iterate, age: jax.Array, remaining: jax.Array
) -> tuple[Iterate, jax.Array, jax.Array]:
    def by_admm() -> tuple[Iterate, jax.Array, jax.Array]:
        steps = jnp.minimum(jnp.minimum(_BURST, _NEWTON_AGE - age), remaining)
        end = admm_round(problem, options, iterate, steps)
        rho = jnp.where(age + steps < _NEWTON_AGE, end.rho, first_penalties(problem, end.rho))
        return end._replace(rho=rho), end.y, steps

    def by_multipliers() -> tuple[Iterate, jax.Array, jax.Array]:
        limit = jnp.minimum(_NEWTON_STEPS, remaining)
        end, steps = lax.while_loop(
            lambda c: (c[1] == 0) | (~c[0].solved & (c[1] < limit)),
            lambda c: (multipliers.step(problem, c[0]), c[1] + 1),
            loop.varying((iterate, jnp.int32(0))),
        )
        return end, end.y, steps

    return lax.cond(age < _NEWTON_AGE, by_admm, by_multipliers)


def _judge(
    problem: Problem,
    scaled: Problem,
    units: Units,
    options: Options,
    last: _Run,
    iterate: Iterate,
    y: jax.Array,
    steps: jax.Array,
) -> _Run:
    point, verdict = certify(problem, iterate.x * units.x, y * units.y, options)
    y_ray = certificate.normalised(scaled.admissible(y - last.iterate.y))
    x_ray = certificate.normalised(iterate.x - last.iterate.x)
    proofs = jnp.stack(
        [
            certificate.proves_infeasible(scaled, y_ray, iterate.x),
            certificate.proves_unbounded(scaled, x_ray, y),
        ]
    )

    improved = (verdict.roundings < 0.9 * last.roundings) | (last.age < _NEWTON_AGE)
    idle = jnp.where(improved, 0, last.idle + 1)
    best, roundings = tree.where(improved, (point, verdict.roundings), (last.best, last.roundings))
    infeasible, has_ray = proofs & last.proofs
    stalled = idle >= jnp.where(roundings <= _NEAR_FLOOR, _PATIENCE_NEAR, _PATIENCE_FAR)
    status = record.first_status(
        (verdict.met, Status.CONVERGED),
        (infeasible, Status.PRIMAL_INFEASIBLE),
        (
            last.has_ray & (stalled | certificate.is_feasible(scaled, iterate.x)),
            Status.DUAL_INFEASIBLE,
        ),
        (~jnp.isfinite(point.primal + point.dual + point.gap), Status.NON_FINITE),
        (stalled, Status.STALLED),
    )
    point = tree.where(status == Status.STALLED.value, best, point)
    iterations = last.progress.iterations + steps
    history = record.record(last.progress.history, point.entry(iterations))
    progress = Progress(point, status, iterations, history)
    rays, age = (y_ray, jnp.where(last.has_ray, last.rays[1], x_ray)), last.age + steps
    run = _Run(progress, iterate, age, rays, proofs, best, roundings, idle, last.has_ray)
    # A ray makes the problem unbounded only if it has a feasible point. Start again without q to
    # look for one, since x has run too far to tell.
    zero = tree.zeros_like(iterate)
    fresh = multipliers.begin(*zero[:3], first_penalties(scaled, zero.rho + 1))
    search = run._replace(
        iterate=fresh, age=jnp.maximum(age, _NEWTON_AGE), idle=0 * idle, has_ray=has_ray
    )
    return tree.where(has_ray & ~last.has_ray, search, run)


def _finish(end: _Run, units: Units) -> tuple[Progress, QPState]:
    point, status = end.progress.point, end.progress.status
    x, z, y, rho, sigma = end.iterate[:5]
    # The multipliers of an unfinished minimisation can be far off, so resume from its centre.
    y = jnp.where(end.iterate.solved, y, y - end.iterate.y_move)
    running = record.is_running(status)
    x, z, y = tree.where(
        running, (x * units.x, z * units.z, y * units.y), (point.x, point.z, point.y)
    )
    infeasible = status == Status.PRIMAL_INFEASIBLE.value
    unbounded = status == Status.DUAL_INFEASIBLE.value
    objective = jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, point.objective))
    return end.progress._replace(point=point._replace(objective=objective)), QPState(
        x,
        z,
        y,
        rho,
        sigma,
        jnp.where(running, jnp.minimum(end.age, _NEWTON_AGE), 0),
        jnp.where(infeasible, certificate.normalised(end.rays[0] * units.y), 0),
        jnp.where(unbounded, certificate.normalised(end.rays[1] * units.x), 0),
    )
