"""The fits whose ADMM works on A with its columns scaled to a common length."""

from typing import ClassVar, Self

import chex
import jax
import jax.numpy as jnp

from jadmm.driver import Cases, Phase, Report
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor
from jadmm.linalg.pencil import Pencil
from jadmm.linalg.products import matvec
from jadmm.methods.relaxed import SplitState
from jadmm.problems.penalised import finish
from jadmm.problems.penalised.fit import Fit
from jadmm.problems.penalised.scaling import column_norms, constant
from jadmm.problems.penalised.systems import as_matrix
from jadmm.problems.penalised.terms import Point
from jadmm.solution import Status

#: A factor resolves a curvature that is this many roundings of its largest.
RESOLVED = 64


class Regression(Fit):
    """loss(Ax) + lam·g(Dx). The user's x and z are `x_unit` and `z_unit` times the iterates."""

    raw: jax.Array
    A: jax.Array
    b: jax.Array
    lam: jax.Array
    x_unit: jax.Array
    z_unit: jax.Array
    factor: RidgeFactor | Pencil

    def faults(self) -> Cases:
        return ((self.lam < 0, Status.INVALID),)

    def predict(self, x: jax.Array) -> jax.Array:
        return matvec(self.A, x)

    def radii(self) -> jax.Array:
        return self.lam * self.z_unit

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return self.factor.solve(gradient, rho)

    def start(self) -> jax.Array:
        return jnp.zeros_like(self.x_unit)

    def finishes(self, options: Options) -> tuple[Phase, ...]:
        return finish.of_fit(self, options)

    def units(self) -> SplitState:
        return SplitState(self.x_unit, self.z_unit, 1 / self.z_unit, jnp.ones_like(self.lam))

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal * self.z_unit, dual / self.x_unit

    def outputs(self, state: SplitState) -> Report:
        x = self.sparse(state)
        objective = jnp.sum(self.losses(self.predict(x))) + self.penalty(state.z)
        return Report(x * self.x_unit, state.z * self.z_unit, state.y / self.z_unit, objective)


class SparseRegression(Regression):
    """Σ losses(Ax) + lam‖x‖₁. A subclass need only supply `losses`."""

    #: A bound on the second derivative of a row's loss. ADMM's one factor stands on it.
    curvature: ClassVar[float] = 1.0

    @classmethod
    def of(cls, *data: chex.ArrayTree, **_: object) -> Self:
        """Scale and factor A, b and lam. Any further data fill the subclass's own fields."""
        raw, b, lam, *more = data
        unit = cls.curvature**-0.5 / column_norms(raw)
        A = raw * unit[None]
        factor = RidgeFactor.spectral(constant(A) * cls.curvature**0.5)
        return cls(raw, A, b, lam, unit, unit, factor, *more)

    def exact(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self.raw, as_matrix(self.D, self.x_unit), jnp.zeros_like(self.x_unit)

    def sparse(self, state: SplitState) -> jax.Array:
        return state.z

    def dropped(self, z: jax.Array) -> jax.Array:
        return z == 0

    def remainder(self, point: Point, stationarity: jax.Array) -> jax.Array:
        x, _, y, _ = point.state
        return tree.vdot(stationarity, x) + self.overshoot(y - stationarity) * point.objective

    def outputs(self, state: SplitState) -> Report:
        found = super().outputs(state)
        return found._replace(z=found.x)


class LeastSquares(Regression):
    """½‖Ax−b‖² + lam·g(Dx)."""

    def resolves(self, rho: jax.Array) -> jax.Array:
        """Whether `precondition` inverts AᵀA + rho·DᵀD in every direction."""
        raise NotImplementedError

    def losses(self, prediction: jax.Array) -> jax.Array:
        return (prediction - self.b) ** 2 / 2

    def slope(self, prediction: jax.Array) -> jax.Array:
        return prediction - self.b

    def remainder(self, point: Point, stationarity: jax.Array) -> jax.Array:
        # With rho at most radius²/P, x* is within √(6P) of x in the metric AᵀA + rho·DᵀD.
        rho = jnp.clip(self.least_radius() ** 2 / point.objective, 1e-30, 1)
        square = tree.vdot(stationarity, self.precondition(stationarity, rho))
        return jnp.where(self.resolves(rho), jnp.sqrt(6 * point.objective * abs(square)), jnp.inf)

    def least_radius(self) -> jax.Array:
        """The least weight on anything that `precondition` counts as penalised."""
        return jnp.min(self.radii())
