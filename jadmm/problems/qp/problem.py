"""The QP as the driver sees it: quick rounds that finish most instances, then careful ones."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Cases, Certificate, Equation, Phase, Problem, Report
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.problems.qp import derivative, excess, rebased
from jadmm.problems.qp.admm import Admm
from jadmm.problems.qp.careful import Interior, Multipliers
from jadmm.problems.qp.certificate import COLD_MERIT, TOLERANCES, Point, bounded, certify
from jadmm.problems.qp.data import Data, as_bound
from jadmm.problems.qp.dual import Dual
from jadmm.problems.qp.factors import Metric, rooms
from jadmm.problems.qp.quick import Quick
from jadmm.problems.qp.state import QPState
from jadmm.pytree import static
from jadmm.solution import Status


class QP(Problem):
    """One instance. `rows` is the user's m, and `common` the factor that a batch shares.

    `singular` says that P is known not to be definite.
    """

    data: Data
    rows: int = static()
    singular: bool = static()
    common: Metric | None = None

    tolerances: ClassVar = TOLERANCES
    has_gap: ClassVar = True
    matrices: ClassVar = 2
    factored: ClassVar = ("P", "A")
    spacing: ClassVar = 4

    @classmethod
    def of(  # type: ignore[override]
        cls,
        P: jax.Array,
        A: jax.Array,
        q: jax.Array,
        lower: jax.Array,
        upper: jax.Array,
        singular: bool = False,
    ) -> Self:
        m = len(A)
        if m > 0:
            return cls(Data(P, q, A, as_bound(lower, m), as_bound(upper, m)), m, singular)
        # One empty row with no bounds spares every reduction a special case.
        free = jnp.full(1, jnp.inf, P.dtype)
        return cls(Data(P, q, jnp.zeros_like(P[:1]), -free, free), m, singular)

    def prepare(self, shared: int) -> Self:
        return self.replace(common=Metric.of(self.data.symmetrised(), True)) if shared else self

    def faults(self) -> Cases:
        return ((~self.data.has_ordered_bounds(), Status.INVALID),)

    def init(self, options: Options) -> QPState:
        x, y = jnp.zeros_like(self.data.q), jnp.zeros_like(self.data.lower)
        return QPState(x, y, y, y, jnp.zeros_like(x[0]), jnp.int32(0), y, x)

    def resume(self, warm: QPState, cold: QPState, options: Options) -> QPState:
        warm = warm.map_rows(lambda v: jnp.pad(v, (0, len(cold.y) - self.rows)))
        # The iterates of a problem with no solution have run far off along its certificate.
        usable = tree.every([warm.primal_certificate == 0, warm.dual_certificate == 0])
        return tree.where(usable, warm._replace(y=self.data.admissible(warm.y)), cold)

    def opening(self, state: QPState, options: Options, warm: bool) -> Certificate:
        if not warm:
            z, zero = self.data.clip(state.y), state.sigma
            primal, dual = jnp.max(jnp.abs(z)), jnp.max(jnp.abs(self.data.q))
            ceiling = jnp.where(primal == 0, zero, jnp.inf)
            point = Point(state.x, state.y, z, zero, ceiling, jnp.asarray(False))
            return Certificate(point, zero, primal, dual, zero, merit=zero + COLD_MERIT)
        data, infinite = self.data.symmetrised(), jnp.full_like(state.sigma, jnp.inf)
        found = certify(data, state.x, state.y, infinite, options)

        def measure(_: jax.Array) -> jax.Array:
            return excess.by_inverse(found, data, self.common or Metric.of(data, False))

        # Any other P has its convexity checked by the careful phases, before they take a step.
        scratch = 0 if self.common else 2 * data.P.size
        error = loop.when(found.point.close, measure, infinite, scratch=scratch)
        found = bounded(found, error, found.point.objective)
        ceiling = jnp.where(found.hint.feasible, found.point.objective, jnp.inf)
        return found._replace(point=found.point._replace(ceiling=ceiling))

    def phases(self, options: Options) -> tuple[Phase, ...]:
        data, common, shared = self.data, self.common, self.common is not None
        can_rebase = len(data.q) <= rebased.LARGEST
        careful: tuple[Phase, ...] = (
            Interior(data, options, shared),
            Multipliers(data, options, is_last=not can_rebase),
        )
        if can_rebase:
            careful += (rebased.Rebased(data, options),)
        if options.rho is not None:
            return Admm(data, options, shared), *careful
        quick: list[Phase] = [Quick(data, options, common, room) for room in rooms(data.A, shared)]
        # A sequential loop would keep an accelerator waiting.
        if loop.platform() == "cpu" and not self.singular:
            quick.insert(0, Dual(data, options, shared))
        return (*quick, Admm(data, options, shared), *careful) if shared else (*quick, *careful)

    def report(self, point: Point) -> Report:
        return Report(point.x, point.z[: self.rows], point.y[: self.rows], point.objective)

    def export(self, state: QPState, point: Point, status: jax.Array) -> QPState:
        ended = state._replace(x=point.x, z=point.z, y=point.y, age=jnp.int32(0))
        state = tree.where(record.is_running(status), state, ended)
        state = state._replace(
            primal_certificate=jnp.where(status == Status.PRIMAL_INFEASIBLE.value, state[-2], 0),
            dual_certificate=jnp.where(status == Status.DUAL_INFEASIBLE.value, state[-1], 0),
        )
        return state.map_rows(lambda v: v[: self.rows])

    def equation(self, point: Point, report: Report, usable: jax.Array) -> Equation:
        return derivative.equation(self.data, point, self.report, usable)
