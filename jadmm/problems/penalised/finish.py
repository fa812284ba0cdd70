"""The phases that take over from ADMM, with Newton steps of the method of multipliers."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Advance, Certificate, Error, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.methods.base import multipliers, systems
from jadmm.methods.base.multipliers import Iterate
from jadmm.phases.admm import SplitState
from jadmm.problems.penalised.fit import Fit
from jadmm.problems.penalised.problem import Penalised
from jadmm.problems.penalised.rebased import Rebased
from jadmm.problems.penalised.terms import Point
from jadmm.transforms.fusion import scalars_once

# The steps without progress after which the method of multipliers starts afresh where it is.
_CYCLE = 24
# It gives up soon after its fourth fresh start.
_IDLE_LIMIT = 100


def of_fit(fit: Fit, options: Options) -> tuple[Phase, ...]:
    """A basis is cheap for a small problem, a last resort for a large one, and then too large."""
    n = jax.eval_shape(lambda: fit.answer(fit.start())).size
    plain = (Newton(fit),) if n > systems.DIRECT_SIZE else ()
    return plain if n > systems.FACTOR_SIZE else (*plain, RebasedNewton(fit, options))


class Newton(Phase):
    """Steps in the problem's own variables, with a check after each.

    `slow` is how many more steps a subproblem may need before its point is any better.
    """

    is_fallback = True

    def __init__(self, problem: Penalised, slow: int = 0):
        self.problem, self.cycle = problem, _CYCLE + slow
        self.idle_limit = _IDLE_LIMIT + _IDLE_LIMIT // _CYCLE * slow
        self.pooling = loop.Pooling(cpu_width=1, scratch=len(problem.start()) ** 2)

    def enter(self, state: SplitState, best: Point) -> Iterate:
        return multipliers.begin(*state)

    def advance(self, state: Iterate, best: Point, turn: loop.Round) -> Advance:
        problem, state = self.problem, multipliers.step(self.problem, state)
        found = problem.polished(*problem.evaluate(SplitState(*state[:4])))
        return Advance(state, problem.examine(*found))

    def adapt(
        self, state: Iterate, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[Iterate, bool]:
        # A large rho can turn rounding into a cycle, which a milder subproblem breaks.
        due = (watch.idle > 0) & (watch.idle % self.cycle == 0)
        return tree.where(due, multipliers.begin(*state[:3], jnp.sqrt(state.rho)), state), True

    def leave(self, state: Iterate, entered: SplitState) -> SplitState:
        # A warm start begins with ADMM again, so it wants ADMM's rho.
        return SplitState(state.x, state.z, state.y, entered.rho)


class _Centre(NamedTuple):
    x: jax.Array  # The user's, with no zeros forced on it.
    z: jax.Array
    y: jax.Array
    rho: jax.Array
    sigma: jax.Array
    cap: jax.Array  # On the weights of g's rows in the basis.
    rank: jax.Array  # The most directions that a basis has kept.
    doubted: jax.Array  # Whether a round has met the tolerance and yet was not certified.


class _Steps(NamedTuple):
    at: Iterate
    errors: tuple[Error, ...]
    taken: jax.Array
    at_floor: jax.Array
    done: jax.Array


class RebasedNewton(Phase):
    """Rounds of steps, each in a `Rebased` problem around the point that the last one reached."""

    burst = 48
    settle = 1
    patience = 4
    idle_limit = 4
    is_fallback = True

    def __init__(self, fit: Fit, options: Options):
        self.fit, self.options = fit, options
        A, D, _ = jax.eval_shape(fit.exact)
        self.growth = float(jnp.finfo(A.dtype).eps) ** -0.5
        self.pooling = loop.Pooling(cpu_width=1, scratch=8 * (A.size + D.size))

    def enter(self, state: SplitState, best: Point) -> _Centre:
        start = multipliers.begin(*best.state[:3], jnp.ones_like(state.rho))
        cap = jnp.full_like(state.rho, self.growth)
        return _Centre(best.x, *start[1:5], cap, jnp.int32(0), jnp.asarray(False))

    def advance(self, state: _Centre, best: Point, turn: loop.Round) -> Advance:
        x, z, y, rho, sigma, cap, most, doubted = state
        local = Rebased.around(self.fit, x, z, cap)
        gain, rank = local.gain, jnp.sum(local.basis.kept, dtype=jnp.int32)
        at = multipliers.begin(jnp.zeros_like(local.DT[0]), z * gain, y / gain, rho, sigma)
        end = self._steps(local, at, jnp.where(turn.live, turn.steps, 0), doubted)
        u, z, y, rho, sigma = end.at[:5]
        found = local.certify(SplitState(u, z, y, rho), end.errors, rank >= most)
        # A huge penalty needs its whole weight, but that may hide the directions it leaves free.
        cap = jnp.minimum(
            jnp.where(rank >= most, cap * self.growth, cap * self.growth**-1.5),
            self.growth**4,
        )
        point = local.answer(u), z / gain, y * gain
        moved = _Centre(*point, rho, sigma, cap, jnp.maximum(rank, most), end.done)
        return Advance(moved, found, end.taken)

    def leave(self, state: _Centre, entered: SplitState) -> SplitState:
        return SplitState(self.fit.iterate(state.x, state.z), state.z, state.y, entered.rho)

    def _steps(
        self, local: Rebased, at: Iterate, limit: jax.Array, to_floor: chex.Numeric
    ) -> _Steps:
        """Step until the errors meet the tolerance, or have stayed at their floor."""
        options = self.options
        rtol = self.fit.tolerance(options, at.x.dtype)

        def step(last: _Steps) -> _Steps:
            at = multipliers.step(local, last.at)
            errors = local.measure(SplitState(*at[:4]))
            goals = [jnp.where(to_floor, 0, error.goal(options, rtol)) for error in errors]
            pairs = list(zip(errors, goals, strict=True))
            met = tree.every([error.value <= goal for error, goal in pairs])
            near = tree.every([error.value <= goal + error.floor for error, goal in pairs])
            at_floor = jnp.where(near, last.at_floor + 1, 0)
            done = met | (at_floor >= Phase.settle)
            return scalars_once(_Steps(at, errors, last.taken + 1, at_floor, done))

        unknown = (Error(*[jnp.full_like(at.sigma, jnp.inf)] * 3),) * 2  # type: ignore[arg-type]
        first = _Steps(at, unknown, jnp.int32(0), jnp.int32(0), jnp.asarray(False))
        return lax.while_loop(lambda s: ~s.done & (s.taken < limit), step, loop.varying(first))
