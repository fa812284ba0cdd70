"""The careful phases, for any convex QP: interior points, then the method of multipliers.

Both work on the equilibrated problem, and factor each instance's own matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.loop.batching import if_anyone
from jadmm.methods import multipliers
from jadmm.methods.multipliers import Iterate
from jadmm.problems.qp import excess, interior, rays
from jadmm.problems.qp.certificate import Point, bounded, certify
from jadmm.problems.qp.data import Data, diagnose, equilibrate
from jadmm.problems.qp.state import NEWTON_AGE, POLISH_AGE, REBASED_AGE, QPState
from jadmm.solution import Status

_Triple = tuple[jax.Array, jax.Array, jax.Array]

# Errors within this many roundings have reached their floor once they stop falling. Further off,
# they can rise for dozens of rounds while the multipliers grow.
_NEAR_FLOOR, _PATIENCE_NEAR, _PATIENCE_FAR = 100, 8, 100
# Residuals that pass stay level while x follows a faint slope.
_PATIENCE_CLOSE = 30
# An interior point with a larger error than this is no help to the next phase.
_PROMISING = 1e-2
# A run that creeps leaves steps for the phases around it, once it has had a fair share.
_SPARED, _LEAST_BUDGET = 1500, 2000


class Careful(Phase):
    private = True
    pooling = loop.Pooling(drain=True, cpu_width=1)

    def __init__(self, data: Data, options: Options):
        m, n = data.A.shape
        self.given, self.options = data, options
        self.pooling = self.pooling._replace(scratch=n * (4 * n + 2 * m))

    def scale(self, state: QPState) -> _Triple:
        """Check and equilibrate the data, and return the state's x, z and y in the new units."""
        self.data = self.given.symmetrised()
        self.scaled, self.units, self.factored = equilibrate(self.data)
        self.faults = diagnose(self.data)
        return state.x / self.units.x, state.z / self.units.z, state.y / self.units.y

    def unscale(self, x: jax.Array, z: jax.Array, y: jax.Array) -> _Triple:
        return x * self.units.x, z * self.units.z, y * self.units.y

    def check(self, x: jax.Array, y: jax.Array, best: Point, live: jax.Array) -> Certificate:
        """The certificate of a scaled point, with a bound on its error if that may let it pass."""
        units, unit = self.units, self.units.y[0] * self.units.z[0]
        found = certify(self.data, x * units.x, y * units.y, best.ceiling, self.options)
        found = found._replace(proofs=self.faults.cases)
        close, unknown = found.point.close, (jnp.full_like(unit, jnp.inf), found.point.objective)
        measured = if_anyone(
            close & live,
            lambda: tree.scale(unit, excess.by_newton_step(self.scaled, self.factored, x, y)),
            unknown,
        )
        return bounded(found, *tree.where(close, measured, unknown))


class Interior(Careful):
    """One round of interior-point steps, of which the last is a solve on the active rows.

    Where ADMM has found those rows, only the solve is left. A start whose residuals are already
    small takes no step, and only has its error bounded.
    """

    burst = 60

    def __init__(self, data: Data, options: Options, after_admm: bool):
        self.pooling, self.after_admm = loop.Pooling(drain=loop.platform() != "cpu"), after_admm
        super().__init__(data, options)

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        return state.age < NEWTON_AGE

    def enter(self, state: QPState, best: Point) -> _Triple:
        self.guessed = state.age == POLISH_AGE
        return self.scale(state)

    def advance(self, start: _Triple, best: Point, turn: loop.Round) -> Advance:
        (x, _, y), data = start, self.scaled
        moves = turn.live & self.faults.none & ~best.close
        side, infinite = jnp.where(data.equal, 0, jnp.sign(y)), jnp.full_like(x[0], jnp.inf)
        near = loop.when(
            moves & ~self.guessed,
            lambda _: interior.estimate(data, turn.steps - 1),
            interior.Estimate(x, y, side, infinite, jnp.int32(0)),
            rare=self.after_admm,
        )
        x, y = tree.where(moves, interior.polished(data, near.x, near.y, near.side), (x, y))
        found = self.check(x, y, best, turn.live)
        # If the active rows were wrong, the point before the solve is the better one to go on from.
        inside = near.x, data.clip(data.D(near.x)), near.y
        state = tree.where(near.error < _PROMISING, inside, start)
        return Advance(state, found, jnp.where(moves, near.steps + 1, 0))

    def adapt(
        self, state: _Triple, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Triple, bool]:
        return state, False

    def leave(self, state: _Triple, entered: QPState) -> QPState:
        sigma = jnp.full_like(entered.sigma, multipliers.first_sigma(self.scaled.eps))
        rho, age = _first_penalties(self.scaled), jnp.full_like(entered.age, NEWTON_AGE)
        return QPState(*self.unscale(*state), rho, sigma, age, *entered[-2:])


def _first_penalties(data: Data) -> jax.Array:
    """Start mildly: the larger rho is, the more Newton steps a distant minimum takes."""
    return jnp.where(data.equal, 10, 1).astype(data.q.dtype)


class _Run(NamedTuple):
    iterate: Iterate
    rays: tuple[jax.Array, jax.Array]  # The last moves of y and of x.
    proofs: jax.Array  # How many checks in a row have found each ray to be a certificate.
    has_ray: jax.Array  # Whether the ray of x is proved, so that only feasibility is in question.
    begun: jax.Array


class Multipliers(Careful):
    """Rounds that each solve one subproblem, unless that takes more Newton steps than a burst.

    The first round takes no step, and only bounds the error of the point that it is given.
    """

    burst = 40
    patience = _PATIENCE_FAR
    pooling = Careful.pooling._replace(rare=True)

    def __init__(self, data: Data, options: Options, is_last: bool):
        super().__init__(data, options)
        if not is_last:
            self.budget = jnp.maximum(options.max_iter - _SPARED, _LEAST_BUDGET)

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        return state.age < REBASED_AGE

    def enter(self, state: QPState, best: Point) -> _Run:
        x, z, y = self.scale(state)
        iterate, no = multipliers.begin(x, z, y, state.rho, state.sigma), jnp.asarray(False)
        return _Run(iterate, state[-2:], jnp.zeros(2, jnp.int32), no, no)

    def advance(self, run: _Run, best: Point, turn: loop.Round) -> Advance:
        data, limit = self.scaled, jnp.where(run.begun & turn.live, turn.steps, 0)
        target = data._replace(q=jnp.where(run.has_ray, 0, data.q))
        end, steps = lax.while_loop(
            lambda carry: (carry[1] < limit) & ((carry[1] == 0) | ~carry[0].solved),
            lambda carry: (multipliers.step(target, carry[0]), carry[1] + 1),
            loop.varying((run.iterate, jnp.int32(0))),
        )
        y_ray = rays.normalised(data.admissible(end.y_move))
        x_ray = jnp.where(run.has_ray, run.rays[1], rays.normalised(end.x_move))
        holds = (
            rays.proves_infeasible(data, y_ray, end.x),
            rays.proves_unbounded(data, x_ray, end.y),
        )
        proofs = jnp.where(jnp.stack(holds), run.proofs + 1, 0)
        infeasible = proofs[0] >= 2
        unbounded = run.has_ray & ~infeasible & rays.is_feasible(data, end.x)

        found = self.check(end.x, end.y, best, turn.live)
        value = jnp.where(
            infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, found.point.objective)
        )
        ends = (infeasible, Status.PRIMAL_INFEASIBLE), (unbounded, Status.DUAL_INFEASIBLE)
        found = found._replace(
            point=found.point._replace(objective=value), proofs=(*found.proofs, *ends)
        )
        return Advance(
            _Run(end, (y_ray, x_ray), proofs, run.has_ray, jnp.asarray(True)), found, steps
        )

    def adapt(
        self, run: _Run, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Run, jax.Array]:
        # A ray makes the problem unbounded only if it has a feasible point. Start again without q
        # to look for one, since x has run too far to tell.
        x, z, y = tree.zeros_like(run.iterate[:3])
        fresh = multipliers.begin(x, z, y, _first_penalties(self.scaled))
        search = run._replace(iterate=fresh, has_ray=jnp.asarray(True))
        run = tree.where((run.proofs[1] >= 2) & ~run.has_ray, search, run)
        near = jnp.where(found.point.close, _PATIENCE_CLOSE, _PATIENCE_NEAR)
        far = (found.hint.roundings > _NEAR_FLOOR) | run.has_ray
        return run, watch.idle < jnp.where(far, _PATIENCE_FAR, near)

    def leave(self, run: _Run, entered: QPState) -> QPState:
        at = run.iterate
        # The multipliers of an unfinished minimisation can be far off, so resume from its centre.
        x, z, y = self.unscale(at.x, at.z, jnp.where(at.solved, at.y, at.y - at.y_move))
        y_ray, x_ray = run.rays[0] * self.units.y, run.rays[1] * self.units.x
        age = jnp.full_like(entered.age, NEWTON_AGE)
        return QPState(x, z, y, at.rho, at.sigma, age, *map(rays.normalised, (y_ray, x_ray)))
