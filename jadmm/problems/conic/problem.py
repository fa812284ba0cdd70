"""The cone program as the driver sees it. Start here.

What runs: with dense factors the `quick` rounds, and with sparse ones `interior` points. The method
of multipliers, in `careful`, takes what they leave. It crawls on a degenerate program, as large and
semidefinite ones mostly are, so those have interior points before it in any case. A program that is
to have no factor is in `factor_free`.

When it stops: `certificate.certify` judges each residual and the gap after every round.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.driver import Cases, Certificate, Equation, Phase, Problem, Report
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.problems.conic import derivative, excess, reframe, smoothed
from jadmm.problems.conic.careful import Careful
from jadmm.problems.conic.certificate import TOLERANCES, Answer, normalised, unjudged
from jadmm.problems.conic.cones import Cones
from jadmm.problems.conic.data import FAR, Data, Point
from jadmm.problems.conic.frame import Frame
from jadmm.problems.conic.interior import Interior
from jadmm.problems.conic.projection import Product
from jadmm.problems.conic.quick import Quick
from jadmm.problems.conic.sparse import Tables
from jadmm.problems.conic.state import ConicState, Run
from jadmm.problems.storage import SMALL
from jadmm.solution import Status


class Conic(Problem):
    """One instance. What depends on P and A alone is done once for a batch that shares them."""

    data: Data

    tolerances: ClassVar = TOLERANCES
    has_gap: ClassVar = True
    spacing: ClassVar = 2

    @classmethod
    def of(  # type: ignore[override]
        cls,
        A: jax.Array,
        P: jax.Array | None,
        q: jax.Array,
        b: jax.Array,
        tables: Tables | None = None,
        *,
        cones: Cones,
        reframes: bool,
    ) -> Self:
        """With `tables`, P and A are sparse matrices' values. Only the fallback `reframes`."""
        return cls(Data.of(P, q, A, b, tables, Product(cones)).replace(reframes=reframes))

    def faults(self) -> Cases:
        infinite = jnp.isinf(self.data.b).any()
        return (infinite, Status.NON_FINITE), (~self.data.is_convex(), Status.INVALID)

    def init(self, options: Options) -> Run:
        x, y = tree.zeros_like((self.data.q, self.data.b))
        rho = jnp.asarray(1 if options.rho is None else options.rho, x.dtype)
        # With no slack at first, a distant bound would pull x towards it.
        slack = self.data.product.split(self.data.b).s
        slack = jnp.where(self.data.product.largest(jnp.abs(slack)) > FAR, slack, 0)
        slack = jnp.where(self.data.absent, self.data.b, slack)
        return Run(Point(x, slack, y), rho, (y, x))

    def resume(self, warm: ConicState, cold: Run, options: Options) -> Run:
        x, s, y = self.data.from_user(Point(*warm[:3]))
        rho = warm.rho if options.rho is None else cold.rho
        # The certificate trusts that s and y are in their cones, which a user's state need not be.
        s, y, _ = self.data.product.split(jnp.where(self.data.absent, rho, rho * s - y))
        # The iterates of a problem with no solution have run far off along its certificate.
        usable = tree.every([warm.primal_certificate == 0, warm.dual_certificate == 0, rho > 0])
        return tree.where(usable, Run(Point(x, s / rho, y), rho, cold.rays), cold)

    def opening(self, run: Run, options: Options, warm: bool) -> Certificate:
        if warm:
            return excess.checked(self.data, run.point, options, True)
        return unjudged(self.data, run.point)

    def phases(self, options: Options) -> tuple[Phase, ...]:
        data = self.data
        quick, careful = Quick(data, options), Careful(data, options)
        if data.tables and options.rho is None:
            return Interior(data, options, is_first=True), careful
        if data.tables or data.product.cones.psd or len(data.q) > SMALL:
            return quick, Interior(data, options, is_first=False), careful
        return quick, careful

    def report(self, answer: Answer) -> Report:
        point = self._unframed(answer)
        slack = jnp.where(self.data.absent, jnp.inf, point.s)
        return Report(*self.data.for_user(point._replace(s=slack)), answer.objective)

    def export(self, run: Run, answer: Answer, status: jax.Array) -> ConicState:
        y_ray, x_ray = run.rays
        x_ray, _, y_ray = self.data.for_user(Point(x_ray, y_ray, y_ray))
        point = tree.where(record.is_running(status), run.point, self._unframed(answer))
        return ConicState(
            *self.data.for_user(point),
            run.rho,
            jnp.where(status == Status.PRIMAL_INFEASIBLE.value, normalised(y_ray), 0),
            jnp.where(status == Status.DUAL_INFEASIBLE.value, normalised(x_ray), 0),
        )

    def equation(self, answer: Answer, report: Report, usable: jax.Array) -> Equation:
        return derivative.equation(self.data, *self._for_derivatives(answer), usable)

    def smoothed_equation(self, answer: Answer, usable: jax.Array, mu: jax.Array) -> Equation:
        return smoothed.equation(self.data, answer.frame, answer.point, usable, mu)

    def _for_derivatives(self, answer: Answer) -> tuple[Frame | None, Point]:
        """The answer in a frame that suits it, which a derivative needs more than a solve does."""
        point, _, frame = answer
        if frame is None:
            return None, point
        data = lax.stop_gradient(self.data)
        step = reframe.suited(data, point)
        is_due = frame.is_identity & (reframe.extent(step) > reframe.WORTH_A_CHANGE)
        return tree.where(is_due, (step, step.inward(data.product, point)), (frame, point))

    def _unframed(self, answer: Answer) -> Point:
        point, _, frame = answer
        return point if frame is None else frame.outward(self.data.product, point)
