"""The QP's fallback: Newton steps on the equilibrated program, for any convex P.

An instance takes these methods in turn, until one of them ends it.

1. The polish, if the fast loop, or a sparse program's warm start, has guessed its active rows.
2. Interior points, which end with a polish of their own.
3. The method of multipliers, which converges from anywhere or else finds a ray.
4. The same in a new basis for each round, for data that are nearly singular.

Every round ends with the one certificate, and with a bound on the objective's error if the
residuals are small.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import everywhere
from jadmm.linalg.sparse import ldl
from jadmm.linalg.systems import DenseSystem
from jadmm.methods.base import multipliers
from jadmm.methods.base.multipliers import Iterate
from jadmm.phases.program import Program
from jadmm.problems.qp import excess, newton, rays, rebased
from jadmm.problems.qp.certificate import FLOOR, Point, bounded, certify
from jadmm.problems.qp.scaling import Balanced, Units
from jadmm.problems.qp.state import INTERIOR_AGE, MULTIPLIERS_AGE, POLISH_AGE, REBASED_AGE, QPState
from jadmm.transforms.batching import only_if

# The most steps in a round of interior points, and in one of the multipliers.
_INTERIOR_STEPS, _SUBPROBLEM_STEPS = 100, 40
# Errors within this many roundings have reached their floor once they stop falling.
_NEAR_FLOOR = 100
# The rounds without progress that the multipliers are allowed. Far from the floor, errors can rise
# for dozens of rounds while y grows. Residuals that pass stay level while x follows a faint slope.
_PATIENCE_NEAR, _PATIENCE_CLOSE, _PATIENCE_FAR, _PATIENCE_REBASED = 8, 30, 100, 6
# A run that creeps leaves this many steps for a new basis, once it has had its fair share.
_SPARED, _FAIR_SHARE = 1500, 2000
# The first penalty on an equality. The larger rho is, the more steps a distant minimum takes.
_EQUALITY_RHO = 10
# Up to this many variables, a CPU spends longer starting a kernel than running it, so a few
# instances step together if all of them are known to come here.
_TINY, _TINY_WIDTH = 12, 16


class Run(NamedTuple):
    """An instance's place in the loop.

    Attributes:
        method: The age at which its method begins.
        is_new: Whether that method has yet to take a round.
        spent: The steps that it has taken.
        at: The iterate, equilibrated.
        search: The search for a proof that there is no solution.
    """

    method: jax.Array
    is_new: jax.Array
    spent: jax.Array
    at: Iterate
    search: rays.Search


class Fallback(Phase):
    """The loop, for a program whose P is symmetric.

    Args:
        shared: Whether a batch shares P and A.
        only_way: Whether the fast loop would seldom finish, as on a linear or sparse program. Then
            the first two methods are compiled even with ``fallback=False``.
        many: On an accelerator, which instances may come here in numbers. With it, this is a wide
            pool that has only the first two methods, and a narrow one with all of them follows.
    """

    burst = _INTERIOR_STEPS
    patience = _PATIENCE_FAR
    balanced: Balanced
    units: Units

    def __init__(
        self,
        program: Program,
        options: Options,
        shared: bool,
        only_way: bool,
        many: jax.Array | None = None,
    ):
        self.program, self.options, self.is_fallback = program, options, not only_way
        self.many, self.has_multipliers = many, options.fallback and many is None
        is_dense = isinstance(program.system, DenseSystem)
        self.rebases = self.has_multipliers and is_dense and len(program.q) <= rebased.LARGEST
        scratch = program.system.scratch
        if loop.platform() != "cpu":
            self.pooling = loop.Pooling(rare=many is None, scratch=scratch)
        elif not is_dense:
            self.pooling = loop.Pooling(cpu_width=ldl.lanes(scratch))
        elif only_way and len(program.q) <= _TINY:
            self.pooling = loop.Pooling(rare=True, cpu_width=_TINY_WIDTH)
        else:  # A CPU factors one matrix at a time in any case, and so scales only those it must.
            self.private, self.pooling = not shared, loop.Pooling(cpu_width=1, scratch=scratch)

    def wanted(self, state: QPState, best: Point) -> jax.Array | bool:
        if self.many is None or not self.options.fallback:
            return True
        return self.many & (state.age < MULTIPLIERS_AGE) & ~best.close

    def prepared(self, state: QPState, best: Point, needed: jax.Array) -> Self:
        balanced = Balanced.of(self.program.system)
        return self.replace(balanced=balanced, units=balanced.units(self.program))

    def enter(self, state: QPState, best: Point) -> Run:
        units, age = self.units, state.age
        is_guessed = age == POLISH_AGE
        if not isinstance(self.program.system, DenseSystem):
            is_guessed |= (age == 0) & ~everywhere(state.y == 0)
        method = jnp.where(is_guessed, jnp.int32(POLISH_AGE), INTERIOR_AGE)
        if self.has_multipliers:
            method = jnp.where(
                best.close | (age >= MULTIPLIERS_AGE), jnp.maximum(age, MULTIPLIERS_AGE), method
            )
        at = self._begin(state.x / units.x, state.z / units.z, state.y / units.y)
        at = tree.where(age >= MULTIPLIERS_AGE, at._replace(rho=state.rho, sigma=state.sigma), at)
        return Run(method, age != REBASED_AGE, jnp.int32(0), at, rays.Search.start(*state[-2:]))

    def advance(self, run: Run, best: Point, turn: loop.Round) -> Advance:
        scaled, units = self.balanced.scaled(self.program, self.units), self.units
        is_rebased = turn.live & (run.method == REBASED_AGE)
        # Once there is a ray, only feasibility is in question.
        local, at = scaled._replace(q=jnp.where(run.search.has_ray, 0, scaled.q)), run.at
        if self.rebases:
            blank = rebased.Basis.blank(scaled), local, at
            basis, local, at = only_if(is_rebased, lambda: rebased.pose(scaled, run.at), blank)

        end = newton.run(local, run.method, at, self._limit(run, turn), self.has_multipliers)

        result = rebased.Result.plain(scaled, end.x, end.y, end.at)
        if self.rebases:
            given = scaled, basis, local, run.at, end.at, run.is_new
            result = only_if(is_rebased, lambda: rebased.finish(*given), result)
        x, y = result.x * units.x, result.y * units.y
        found = certify(self.program, x, y, best.ceiling, self.options)
        found = self._bounded(found, local, result, end, is_rebased, turn.live)
        found = found._replace(proofs=self.balanced.faults.cases)

        run = run._replace(is_new=jnp.asarray(False), spent=run.spent + end.steps, at=result.at)
        if self.has_multipliers:
            run, found = self._with_rays(scaled, run, found, turn.live)
        return Advance(run, found, end.steps)

    def adapt(
        self, run: Run, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[Run, jax.Array]:
        # A ray makes the program unbounded only if it has a feasible point. Start again without q
        # to look for one, since x has run too far to tell.
        fresh = run._replace(
            at=self._begin(*tree.zeros_like(run.at[:3])),
            search=run.search._replace(has_ray=jnp.asarray(True)),
        )
        run = tree.where(run.search.found_ray & ~run.search.has_ray, fresh, run)

        close, roundings = found.point.close, found.hint.roundings
        patience = jnp.where(close, _PATIENCE_CLOSE, _PATIENCE_NEAR)
        patience = jnp.where(
            (roundings > _NEAR_FLOOR) | run.search.has_ray, _PATIENCE_FAR, patience
        )
        by_multipliers = (run.method == MULTIPLIERS_AGE) & (watch.idle < patience)
        if self.rebases:
            by_multipliers &= run.spent < jnp.maximum(self.options.max_iter - _SPARED, _FAIR_SHARE)
        # Residuals that fail at their floor were given a tolerance that no basis can meet.
        hopeful = (close | (roundings > FLOOR)) & (watch.idle < _PATIENCE_REBASED)
        return run, by_multipliers | ((run.method == REBASED_AGE) & hopeful)

    def next_method(self, run: Run, found: Certificate) -> tuple[Run, jax.Array]:
        # Interior points would not improve on a polished point whose residuals are small.
        restarts = (run.method == POLISH_AGE) & ~found.point.close
        method = jnp.where(restarts, INTERIOR_AGE, jnp.maximum(run.method + 1, MULTIPLIERS_AGE))
        last = (
            REBASED_AGE if self.rebases else MULTIPLIERS_AGE if self.has_multipliers else POLISH_AGE
        )
        at = run.at._replace(y=_centre(run.at), solved=jnp.asarray(True))
        search = rays.Search.start(*run.search[:2])
        return Run(method, jnp.asarray(True), jnp.int32(0), at, search), method <= last

    def leave(self, run: Run, entered: QPState) -> QPState:
        at, units = run.at, self.units
        # A run that is cut short goes on after interior points, which cannot resume.
        begun = (run.method == REBASED_AGE) & ~run.is_new
        age = jnp.where(begun, run.method, MULTIPLIERS_AGE)
        x, z, y = at.x * units.x, at.z * units.z, _centre(at) * units.y
        y_ray, x_ray = run.search.y_ray * units.y, run.search.x_ray * units.x
        return QPState(x, z, y, at.rho, at.sigma, age, *map(rays.normalised, (y_ray, x_ray)))

    def _begin(self, x: jax.Array, z: jax.Array, y: jax.Array) -> Iterate:
        rho = jnp.where(self.program.equal, _EQUALITY_RHO, 1).astype(x.dtype)
        return multipliers.begin(x, z, y, rho)

    def _limit(self, run: Run, turn: loop.Round) -> jax.Array:
        """The most steps in this round. The multipliers first only check their start."""
        most = jnp.where(run.method == MULTIPLIERS_AGE, _SUBPROBLEM_STEPS, _INTERIOR_STEPS)
        most = jnp.where(run.method == REBASED_AGE, rebased.STEPS, most)
        only_checks = run.is_new & (run.method == MULTIPLIERS_AGE)
        moves = turn.live & self.balanced.faults.none & ~only_checks
        return jnp.where(moves, jnp.minimum(turn.steps, most), 0)

    def _bounded(
        self,
        found: Certificate,
        local: Program,
        result: rebased.Result,
        end: newton.Ended,
        is_rebased: jax.Array,
        live: jax.Array,
    ) -> Certificate:
        """The certificate with a bound on its objective's error, if that may let it pass."""
        unit = self.units.objective

        def measured() -> tuple[jax.Array, jax.Array]:
            program = local._replace(system=local.system.replace(P=result.P))
            error, objective = excess.by_newton_step(program, end.x, end.y)
            return unit * (result.size * error + result.cost), unit * objective

        unknown = jnp.full_like(unit, jnp.inf), found.point.objective
        error, objective = only_if(found.point.close & live, measured, unknown)
        if not self.rebases:
            return bounded(found, error, objective)
        objective = jnp.where(is_rebased, unit * result.objective, objective)
        found = tree.where(is_rebased, rebased.with_precise_sums(found, self.options), found)
        return bounded(found, error, objective)

    def _with_rays(
        self, scaled: Program, run: Run, found: Certificate, live: jax.Array
    ) -> tuple[Run, Certificate]:
        """Test the multipliers' last moves as proofs that there is no solution."""
        due = live & (run.method == MULTIPLIERS_AGE)
        point, move = (run.at.x, run.at.y), (run.at.x_move, run.at.y_move)
        search = only_if(due, lambda: run.search.examined(scaled, point, move), run.search)
        return run._replace(search=search), search.concluded(found)


def _centre(at: Iterate) -> jax.Array:
    """The y to go on from. In an unfinished subproblem y can be far off, so it is the centre's."""
    return jnp.where(at.solved, at.y, at.y - at.y_move)
