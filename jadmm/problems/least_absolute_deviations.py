"""Regression in the ℓ₁ norm."""

from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import inputs
from jadmm.driver import Cases, Error, Homogeneity, Phase, Report, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.relaxed import RELAXATION, SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import add_intercept, finish, solve, with_keywords
from jadmm.problems.penalised.basis import orthonormal
from jadmm.problems.penalised.fit import Fit
from jadmm.problems.penalised.table import reported
from jadmm.problems.penalised.terms import Point
from jadmm.problems.splitting import MAX_ITER
from jadmm.prox.numerics import quotient, with_value
from jadmm.pytree import static
from jadmm.solution import Solution


class LeastAbsoluteDeviations(Fit):
    """Σ wᵢ|zᵢ| subject to z = Qx − b, where Q = AT is orthonormal and b is in units of `unit`.

    The last `ones` columns of A are the intercept's. The weights are in units of `weight_unit`.
    """

    Q: jax.Array
    b: jax.Array
    T: jax.Array
    A: jax.Array
    raw_b: jax.Array
    unit: jax.Array
    terms: jax.Array  # The sum of the terms of ATx, for a unit of each entry of x.
    sample_weight: jax.Array
    weight_unit: jax.Array
    ones: int = static()

    homogeneity: ClassVar = Homogeneity(data=(1,), degree=1, weights=2)

    @classmethod
    def of(cls, *data: chex.ArrayTree, **structure: Any) -> "LeastAbsoluteDeviations":
        A, b, weights = data
        weights = jnp.ones_like(A[:, 0]) if weights is None else weights
        basis = orthonormal(A)
        T = basis.matrix()
        Q = with_value(matmul(A, T), basis.Q)
        # The typical misfit of least squares. A mean of roots is little moved by outliers.
        misfit = b - matvec(Q, _least_squares(Q, b))
        typical = jnp.mean(jnp.sqrt(jnp.abs(misfit))) ** 2
        least = jnp.finfo(b.dtype).eps ** 0.5 * jnp.mean(jnp.abs(b))
        unit = positive_or_one(lax.stop_gradient(typical + least))
        weight_unit = positive_or_one(lax.stop_gradient(jnp.mean(weights)))
        terms = rmatvec(jnp.abs(T), rmatvec(jnp.abs(A), weights / weight_unit))
        return cls(Q, b / unit, T, A, b, unit, terms, weights, weight_unit, structure["free"])

    def faults(self) -> Cases:
        return shapes.faults(self.sample_weight, None)

    def predict(self, x: jax.Array) -> jax.Array:
        return 0 * x[:1]

    def losses(self, prediction: jax.Array) -> jax.Array:
        return 0 * prediction

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.Q, x)

    def offset(self) -> jax.Array:
        return self.b

    def radii(self) -> jax.Array:
        return self.sample_weight / self.weight_unit

    def exact(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return jnp.zeros_like(self.A[:1]), self.A, self.raw_b

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return gradient / rho

    def start(self) -> jax.Array:
        return _least_squares(self.Q, self.b)

    def finishes(self, options: Options) -> tuple[Phase, ...]:
        return finish.of_fit(self, options)

    def sizes(self, state: SplitState) -> tuple[jax.Array, jax.Array]:
        # Outliers make z large, but must not loosen the fit.
        x, z, y, _ = state
        pull = jnp.maximum(tree.norm(y), 1)
        return jnp.minimum(tree.norm(x), tree.norm(z)), pull * (len(x) / len(y)) ** 0.5

    def blur(self, x: jax.Array) -> jax.Array:
        return jnp.finfo(x.dtype).eps * tree.vdot(self.terms, jnp.abs(x))

    def remainder(self, point: Point, stationarity: jax.Array) -> jax.Array:
        share = jnp.max(quotient(jnp.abs(self.D(stationarity)), self.radii()))
        return 2 * share * point.objective / self.worth()

    def least_pull(self) -> float:
        return len(self.b) ** -0.5

    def bounded(self, upper: jax.Array, lower: jax.Array) -> Error:
        # An exact fit is left with the rounding of the terms of Ax, which may be well above b's.
        value, size, floor, _ = super().bounded(upper, lower)
        exact = upper <= floor * jnp.finfo(upper.dtype).eps ** -0.25
        return Error(jnp.where(exact, 0, value), size, floor)

    def answer(self, x: jax.Array) -> jax.Array:
        return matvec(self.T, x) * self.unit

    def iterate(self, answer: jax.Array, z: jax.Array) -> jax.Array:
        return _least_squares(self.Q, z + self.b)

    def worth(self) -> jax.Array:
        return self.unit * self.weight_unit

    def units(self) -> SplitState:
        return SplitState(self.unit, self.unit, self.weight_unit, jnp.ones_like(self.unit))

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal * self.unit, rmatvec(self.A, matvec(self.Q, dual)) * self.weight_unit

    def outputs(self, state: SplitState) -> Report:
        x, z = reported(self.answer(state.x), self.ones), state.z * self.unit
        objective = jnp.sum(self.sample_weight * jnp.sign(z) * z)
        return Report(x, z, state.y * self.weight_unit, objective)

    def report(self, point: Point) -> Report:
        return super().report(point)._replace(x=reported(point.x, self.ones))


def _least_squares(Q: jax.Array, b: jax.Array) -> jax.Array:
    """Qᵀb, corrected once for Q's small departure from orthonormal."""
    x = rmatvec(Q, b)
    return x + rmatvec(Q, b - matvec(Q, x))


@with_keywords
def least_absolute_deviations(
    A: Any,
    b: Any,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ‖Ax−b‖₁.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n), of any rank.
        b: Shape (..., m).
        intercept: Whether to add a constant to Ax, returned as `intercept`.
        sample_weight: Shape (..., m), at least 0 and not all 0. It multiplies each row's loss.

    Returns:
        A `Solution` in which `x` has shape (..., n). `z` is Ax − b, exactly zero on the rows that
        are fitted, and `dual` is the y ∈ ∂‖z‖₁ with Aᵀy = 0. Both have shape (..., m).
    """
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    data = shapes.system(A, b)
    data["sample_weight"] = shapes.sample_weight(data["A"].value, sample_weight)
    free = add_intercept(data, intercept)
    return solve(LeastAbsoluteDeviations, data, options, warm_start, free=free)
