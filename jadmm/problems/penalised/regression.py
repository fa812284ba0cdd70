"""The fits whose ADMM works on A with its columns scaled to a common length."""

from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp

from jadmm.driver import Cases, Phase, Report
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor
from jadmm.linalg.pencil import Pencil
from jadmm.linalg.products import matvec, rmatvec, total
from jadmm.methods.base.systems import as_matrix
from jadmm.phases.admm import SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import finish
from jadmm.problems.penalised.fit import Fit
from jadmm.problems.penalised.table import Table, reported
from jadmm.problems.penalised.terms import Point
from jadmm.prox.numerics import product, quotient

#: A factor resolves a curvature that is this many roundings of its largest.
RESOLVED = 64


class Regression(Fit):
    """Σ row_losses(Ax) + lam·g(Dx), with what `table` adds. The user's z is `z_unit` times ours."""

    table: Table
    b: jax.Array
    lam: jax.Array
    weights: jax.Array | None
    z_unit: jax.Array
    factor: RidgeFactor | Pencil

    def row_losses(self, prediction: jax.Array) -> jax.Array:
        """The loss of each of the user's rows, before its weight."""
        raise NotImplementedError

    def row_slopes(self, prediction: jax.Array) -> jax.Array:
        """Their derivatives."""
        return jax.grad(lambda prediction: total(self.row_losses(prediction)))(prediction)

    def solve(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        """`precondition`, as it would be with no weights on the rows and no ridge."""
        return self.factor.solve(gradient, rho)

    def faults(self) -> Cases:
        return shapes.faults(self.table.sample_weight, self.table.l2, self.lam, self.weights)

    def predict(self, x: jax.Array) -> jax.Array:
        return self.table.predict(x)

    def losses(self, prediction: jax.Array) -> jax.Array:
        return self.table.each(self.row_losses, prediction)

    def slope(self, prediction: jax.Array) -> jax.Array:
        return self.table.each(self.row_slopes, prediction, slopes=True)

    def radii(self) -> jax.Array:
        return product(self.lam, self.weights, self.z_unit)

    def exact(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self.table.exact(), self.exact_D(), jnp.zeros_like(self.z_unit)

    def baseline(self) -> chex.Numeric:
        return self.table.baseline()

    def exact_D(self) -> jax.Array:
        """The matrix that takes the user's x to the user's z."""
        raise NotImplementedError

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        peak, ridge = jnp.max(self.table.shares()), jnp.max(self.table.ridge())
        return self.solve(gradient, (rho + ridge) / peak) / peak

    def start(self) -> jax.Array:
        return jnp.zeros_like(self.table.unit)

    def finishes(self, options: Options) -> tuple[Phase, ...]:
        return finish.of_fit(self, options)

    def units(self) -> SplitState:
        return SplitState(self.table.x_unit, self.z_unit, 1 / self.z_unit, jnp.ones_like(self.lam))

    def answer(self, x: jax.Array) -> jax.Array:
        return self.table.answer(x)

    def iterate(self, answer: jax.Array, z: jax.Array) -> jax.Array:
        return self.table.iterate(answer)

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal * self.z_unit, dual / self.table.x_unit

    def blur(self, x: jax.Array) -> chex.Numeric:
        if not self.table.free:
            return 0
        slope, curvature = self._intercept_terms(self.predict(x))
        drift = self.table.drift(x)
        return jnp.abs(total(slope)) * drift + total(curvature) * drift**2 / 2

    def balanced(self, x: jax.Array, s: jax.Array) -> tuple[jax.Array, chex.Numeric]:
        """The dual residual once a change of ∇loss has cancelled the intercept's, and the cost."""
        table = self.table
        if not table.free:
            return s, 0
        prediction, ones = self.predict(x), table.A[:, table.n :]
        W = self._intercept_terms(prediction)[1]
        move = matvec(ones, s[table.n :] / rmatvec(ones**2, W))
        s = (s - rmatvec(table.A, W * move)).at[table.n :].set(0)
        # Each slope changes by W·move within twice that move, if half the curvature lasts so far.
        lasts = self._intercept_terms(prediction.at[: len(W)].add(-2 * move))[1] >= W / 2
        return s, jnp.where(lasts.all(), 2 * total(W * move**2), jnp.inf)

    def centring_error(self, x: jax.Array) -> jax.Array:
        """How far the rounding of the centred matrix may move each entry of the dual residual.

        The means may come from rows that only other instances weigh, and dwarf this one's.
        """
        table = self.table
        if table.sample_weight is None or not table.free:
            return jnp.zeros_like(x)
        slope = self.slope(self.predict(x))[: len(table.A)]
        # The columns have about unit length. The intercept's own were not centred.
        error = jnp.finfo(x.dtype).eps * tree.norm(slope)
        return jnp.pad(jnp.full(table.n, error), (0, table.free))

    def by_ridge(self, s: jax.Array) -> jax.Array:
        """What it costs for the ridge's rows to cancel a `balanced` dual residual."""
        if self.table.l2 is None:
            return jnp.full((), jnp.inf, s.dtype)
        return total(quotient(s[: self.table.n] ** 2, 2 * self.table.ridge()))

    def outputs(self, state: SplitState) -> Report:
        x = self.sparse(state)
        objective = total(self.losses(self.predict(x))) + self.penalty(state.z)
        return self.named(self.answer(x), state, objective)

    def report(self, point: Point) -> Report:
        return self.named(point.x, point.state, point.objective)

    def named(self, answer: jax.Array, state: SplitState, objective: jax.Array) -> Report:
        """The fields of a `Solution`."""
        x = reported(answer, self.table.free)
        return Report(x, state.z * self.z_unit, state.y / self.z_unit, objective)

    def _intercept_terms(self, prediction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slope and curvature of the rows that the intercept moves."""
        m = len(self.table.A)
        return self.slope(prediction)[:m], self.curvatures(prediction)[:m]


class SparseRegression(Regression):
    """Σ row_losses(Ax) + lam·Σ wᵢ|xᵢ|. A subclass need only supply `row_losses`."""

    #: A bound on the second derivative of a row's loss. ADMM's one factor stands on it.
    curvature: ClassVar[float] = 1.0

    @classmethod
    def of(cls, *data: chex.ArrayTree, **extras: Any) -> Self:
        """Scale and factor A, b and lam. Any further data fill the subclass's own fields.

        `extras` may hold the penalty's `weights`, and the arguments of `Table.of`.
        """
        (raw, b, lam, *more), weights = data, extras.pop("weights", None)
        table = Table.of(raw, length=cls.curvature**-0.5, **extras)
        factor = RidgeFactor.spectral(table.factored() * cls.curvature**0.5)
        return cls(table, b, lam, weights, table.x_unit[: table.n], factor, *more)

    def D(self, x: jax.Array) -> jax.Array:
        return x[: self.table.n]

    def exact_D(self) -> jax.Array:
        return as_matrix(self.D, self.table.unit).T

    def sparse(self, state: SplitState) -> jax.Array:
        return jnp.concatenate([state.z, state.x[self.table.n :]])

    def dropped(self, z: jax.Array) -> jax.Array:
        return jnp.pad(z == 0, (0, self.table.free))

    def remainder(self, point: Point, stationarity: jax.Array) -> jax.Array:
        x, _, y, _ = point.state
        s, cost = self.balanced(x, stationarity)
        error = self.centring_error(x)
        by_y = tree.vdot(s, x) + self.overshoot(y - self.D(s), self.D(error)) * point.objective
        return cost + jnp.fmin(by_y, self.by_ridge(jnp.abs(s) + error))

    def named(self, answer: jax.Array, state: SplitState, objective: jax.Array) -> Report:
        return super().named(answer, state, objective)._replace(z=self.D(answer))


class LeastSquares(Regression):
    """½‖Ax−b‖² + lam·g(Dx)."""

    def resolves(self, rho: jax.Array) -> jax.Array:
        """Whether `solve` inverts AᵀA + rho·DᵀD in every direction."""
        raise NotImplementedError

    def row_losses(self, prediction: jax.Array) -> jax.Array:
        return (prediction - self.b) ** 2 / 2

    def row_slopes(self, prediction: jax.Array) -> jax.Array:
        return prediction - self.b

    def level_cost(self) -> chex.Numeric:
        table = self.table
        if not table.free:
            return 0
        miss = jnp.finfo(self.b.dtype).eps * table.baseline()[: len(self.b)]
        return total(table.shares() * miss**2) / 2

    def remainder(self, point: Point, stationarity: jax.Array) -> jax.Array:
        # With rho at most radius²/P, x* is within √(6P) of x in the metric AᵀA + rho·DᵀD.
        rho = jnp.clip(self.least_radius() ** 2 / point.objective, 1e-30, 1)
        square = tree.vdot(stationarity, self.solve(stationarity, rho))
        square = abs(square) / jnp.min(self.table.shares())
        return jnp.where(self.resolves(rho), jnp.sqrt(6 * point.objective * square), jnp.inf)

    def least_radius(self) -> jax.Array:
        """The least weight on anything that `solve` counts as penalised."""
        return jnp.min(self.radii())
