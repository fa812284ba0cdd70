"""The careful phases, for any convex QP: ADMM, then the method of multipliers.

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
from jadmm.linalg.products import matvec, rmatvec
from jadmm.loop import record
from jadmm.methods import multipliers, relaxed
from jadmm.methods.multipliers import Iterate
from jadmm.methods.relaxed import SplitState
from jadmm.problems.qp import excess, rays
from jadmm.problems.qp.certificate import Point, bounded, certify
from jadmm.problems.qp.data import Data, diagnose, equilibrate
from jadmm.problems.qp.state import ADMM_AGE, NEWTON_AGE, QPState
from jadmm.problems.qp.systems import penalised_factor, triangular_inverse
from jadmm.solution import Status

_Triple = tuple[jax.Array, jax.Array, jax.Array]

_FIRST_RHO, _EQUALITY = 0.1, 1000
# Errors within this many roundings have reached their floor once they stop falling. Further off,
# they can rise for dozens of rounds while the multipliers grow.
_NEAR_FLOOR, _PATIENCE_NEAR, _PATIENCE_FAR = 100, 8, 100
# Residuals that pass stay level while x follows a faint slope.
_PATIENCE_CLOSE = 30


class _Careful(Phase):
    private = True

    def __init__(self, data: Data, options: Options):
        m, n = data.A.shape
        self.given, self.options = data, options
        self.pooling = loop.Pooling(drain=True, cpu_width=1, scratch=n * (4 * n + 2 * m))

    def scale(self, state: QPState) -> _Triple:
        """Check and equilibrate the data, and return the state's x, z and y in the new units."""
        self.data = self.given.symmetrised()
        self.scaled, self.units = equilibrate(self.data)
        self.faults = diagnose(self.data)
        self.sound = record.is_running(record.first_status(*self.faults))
        return state.x / self.units.x, state.z / self.units.z, state.y / self.units.y

    def unscale(self, x: jax.Array, z: jax.Array, y: jax.Array) -> _Triple:
        return x * self.units.x, z * self.units.z, y * self.units.y

    def check(self, x: jax.Array, y: jax.Array, best: Point) -> Certificate:
        x, y = x * self.units.x, y * self.units.y
        return certify(self.data, x, y, best.ceiling, self.options)._replace(proofs=self.faults)


class _Subproblem(NamedTuple):
    """ADMM's updates for Ax = z, with a proximal term on x. `root` is L⁻¹ for their matrix LLᵀ."""

    data: Data
    root: jax.Array
    sigma: float

    def minimise(self, state: SplitState) -> jax.Array:
        x, z, y, rho = state
        rhs = self.sigma * x - self.data.q + rmatvec(self.data.A, rho * z - y)
        return rmatvec(self.root, matvec(self.root, rhs))

    def image(self, x: jax.Array) -> jax.Array:
        return self.data.D(x)

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.data.split(v, z, rho)


class Admm(_Careful):
    """Bursts of ADMM, with one rho that equalities multiply. The next phase passes its answer."""

    burst = 50

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        return (state.age < NEWTON_AGE) & ~best.close

    def enter(self, state: QPState, best: Point) -> tuple[SplitState, jax.Array]:
        rho = jnp.where(state.age > ADMM_AGE, state.rho, _FIRST_RHO)
        rho = rho if self.options.rho is None else jnp.full_like(rho, self.options.rho)
        return SplitState(*self.scale(state), rho), jnp.maximum(state.age, ADMM_AGE)

    def advance(self, run: tuple[SplitState, jax.Array], best: Point, turn: loop.Round) -> Advance:
        (start, age), data = run, self.scaled
        steps = jnp.where(self.sound, jnp.minimum(turn.steps, NEWTON_AGE - age), 0)
        stiff = jnp.clip(multipliers.largest_rho(data.eps), start.rho, _EQUALITY * start.rho)
        rho, sigma = jnp.where(data.equal, stiff, start.rho), multipliers.first_sigma(data.eps)
        root = triangular_inverse(penalised_factor(data.P, data.A, rho, sigma))
        end = turn._replace(steps=steps).repeat(
            lambda at: relaxed.step(_Subproblem(data, root, sigma), at, self.options.relaxation),
            start._replace(rho=rho),
        )
        end = end._replace(rho=start.rho)
        if self.options.rho is None:
            end = end._replace(rho=_balanced(data, end))
        found = self.check(end.x, end.y, best)
        return Advance((end, jnp.where(found.point.close, NEWTON_AGE, age + steps)), found, steps)

    def adapt(
        self, run: tuple[SplitState, jax.Array], found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[tuple[SplitState, jax.Array], jax.Array]:
        return run, run[1] < NEWTON_AGE

    def leave(self, run: tuple[SplitState, jax.Array], entered: QPState) -> QPState:
        (x, z, y, rho), age = run
        rho = jnp.where(age < NEWTON_AGE, rho, _first_penalties(self.scaled, rho))
        sigma = jnp.full_like(entered.sigma, multipliers.first_sigma(self.scaled.eps))
        return QPState(*self.unscale(x, z, y), rho, sigma, age, *entered[-2:])


def _balanced(data: Data, state: SplitState) -> jax.Array:
    """The rho that would make the relative primal and dual residuals equal."""

    def relative(*terms: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(sum(terms))) / jnp.max(jnp.abs(jnp.stack(terms)))

    P, q, A, _, _ = data
    x, z, y, rho = state
    ratio = relative(matvec(A, x), -z) / relative(matvec(P, x), q, rmatvec(A, y))
    limit = data.eps**-0.38
    factor = jnp.where(jnp.isnan(ratio), 1, jnp.clip(jnp.sqrt(ratio), 1e-3, 1e3))
    return jnp.clip(rho * factor, 1 / limit, limit)


def _first_penalties(data: Data, admm_rho: jax.Array) -> jax.Array:
    """Start mildly: the larger rho is, the more Newton steps a distant minimum takes."""
    rho = jnp.minimum(admm_rho, 1)
    return jnp.where(data.equal, 10 * rho, rho)


class _Run(NamedTuple):
    iterate: Iterate
    rays: tuple[jax.Array, jax.Array]  # The last moves of y and of x.
    proofs: jax.Array  # How many checks in a row have found each ray to be a certificate.
    has_ray: jax.Array  # Whether the ray of x is proved, so that only feasibility is in question.
    begun: jax.Array


class Multipliers(_Careful):
    """Rounds that each solve one subproblem, unless that takes more Newton steps than a burst.

    The first round takes no step, and only bounds the error of the point that it is given.
    """

    burst = 40
    patience = _PATIENCE_FAR

    def enter(self, state: QPState, best: Point) -> _Run:
        x, z, y = self.scale(state)
        own = multipliers.begin(x, z, y, state.rho, state.sigma)
        fresh = multipliers.begin(x, z, y, _first_penalties(self.scaled, jnp.ones_like(y)))
        iterate, no = tree.where(state.age < NEWTON_AGE, fresh, own), jnp.asarray(False)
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

        found = self.check(end.x, end.y, best)
        unit = self.units.y[0] * self.units.z[0]
        error, value = loop.when(
            found.point.close & turn.live,
            lambda _: tree.scale(unit, excess.by_newton_step(data, end.x, end.y)),
            (jnp.full_like(unit, jnp.inf), found.point.objective),
        )
        found = bounded(found, error, value)
        value = jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, value))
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
        fresh = multipliers.begin(x, z, y, _first_penalties(self.scaled, y + 1))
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
