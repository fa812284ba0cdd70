"""Regression in the ℓ₁ norm."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import inputs
from jadmm.driver import Error, Phase, Report, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.relaxed import RELAXATION, SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import finish, solve, with_keywords
from jadmm.problems.penalised.basis import orthonormal
from jadmm.problems.penalised.fit import Fit
from jadmm.problems.penalised.terms import Point
from jadmm.problems.splitting import MAX_ITER
from jadmm.prox.numerics import with_value
from jadmm.solution import Solution


class LeastAbsoluteDeviations(Fit):
    """‖z‖₁ subject to z = Qx − b, where Q = AT is orthonormal and b is in units of `unit`."""

    Q: jax.Array
    b: jax.Array
    T: jax.Array
    A: jax.Array
    raw_b: jax.Array
    unit: jax.Array
    terms: jax.Array  # The sum of the terms of ATx, for a unit of each entry of x.

    @classmethod
    def of(cls, *data: chex.ArrayTree, **_: object) -> "LeastAbsoluteDeviations":
        A, b = data
        basis = orthonormal(A)
        T = basis.matrix()
        Q = with_value(matmul(A, T), basis.Q)
        # The typical misfit of least squares. A mean of roots is little moved by outliers.
        misfit = b - matvec(Q, _least_squares(Q, b))
        typical = jnp.mean(jnp.sqrt(jnp.abs(misfit))) ** 2
        least = jnp.finfo(b.dtype).eps ** 0.5 * jnp.mean(jnp.abs(b))
        unit = positive_or_one(lax.stop_gradient(typical + least))
        return cls(Q, b / unit, T, A, b, unit, rmatvec(jnp.abs(T), jnp.sum(jnp.abs(A), axis=0)))

    def predict(self, x: jax.Array) -> jax.Array:
        return 0 * x[:1]

    def losses(self, prediction: jax.Array) -> jax.Array:
        return 0 * prediction

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.Q, x)

    def offset(self) -> jax.Array:
        return self.b

    def radii(self) -> jax.Array:
        return jnp.ones_like(self.b)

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
        return 2 * jnp.max(jnp.abs(self.D(stationarity))) * point.objective / self.unit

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
        return self.unit

    def units(self) -> SplitState:
        one = jnp.ones_like(self.unit)
        return SplitState(self.unit, self.unit, one, one)

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal * self.unit, rmatvec(self.A, matvec(self.Q, dual))

    def outputs(self, state: SplitState) -> Report:
        z = state.z * self.unit
        return Report(self.answer(state.x), z, state.y, jnp.sum(jnp.sign(z) * z))


def _least_squares(Q: jax.Array, b: jax.Array) -> jax.Array:
    """Qᵀb, corrected once for Q's small departure from orthonormal."""
    x = rmatvec(Q, b)
    return x + rmatvec(Q, b - matvec(Q, x))


@with_keywords
def least_absolute_deviations(
    A: Any,
    b: Any,
    *,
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

    Returns:
        A `Solution` in which `x` has shape (..., n). `z` is Ax − b, exactly zero on the rows that
        are fitted, and `dual` is the y ∈ ∂‖z‖₁ with Aᵀy = 0. Both have shape (..., m).
    """
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    return solve(LeastAbsoluteDeviations, shapes.system(A, b), options, warm_start)
