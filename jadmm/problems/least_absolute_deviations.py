"""Regression in the ℓ₁ norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import inputs
from jadmm.driver import Report, positive_or_one
from jadmm.linalg import tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.relaxed import RELAXATION, SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import Penalised, solve, with_keywords
from jadmm.problems.penalised.scaling import orthonormaliser
from jadmm.problems.penalised.terms import split_box
from jadmm.problems.splitting import MAX_ITER
from jadmm.solution import Solution


class LeastAbsoluteDeviations(Penalised):
    """‖z‖₁ subject to z = Qx − b, where Q = AT is orthonormal and b is in units of `unit`."""

    Q: jax.Array
    b: jax.Array
    T: jax.Array
    A: jax.Array
    unit: jax.Array

    @classmethod
    def of(cls, *data: Any, **_: Any) -> "LeastAbsoluteDeviations":
        A, b = data
        T = orthonormaliser(A)
        Q = matmul(A, T)
        # The typical misfit of least squares. A mean of roots is little moved by outliers.
        misfit = b - matvec(Q, rmatvec(Q, b))
        typical = jnp.mean(jnp.sqrt(jnp.abs(misfit))) ** 2
        least = jnp.finfo(b.dtype).eps ** 0.5 * jnp.mean(jnp.abs(b))
        unit = positive_or_one(lax.stop_gradient(typical + least))
        return cls(Q, b / unit, T, A, unit)

    def predict(self, x: jax.Array) -> jax.Array:
        return x

    def slope(self, prediction: jax.Array) -> jax.Array:
        return jnp.zeros_like(prediction)

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.Q, x)

    def offset(self) -> jax.Array:
        return self.b

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return split_box(v, z, rho, jnp.ones_like(v))

    def free(self, state: SplitState) -> jax.Array:
        return jnp.abs(state.y + state.rho * state.z) < 1

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return gradient / rho

    def start(self) -> jax.Array:
        return rmatvec(self.Q, self.b)

    def sizes(self, state: SplitState) -> tuple[jax.Array, jax.Array]:
        # Outliers make z large, but must not loosen the fit.
        x, z, y, _ = state
        return jnp.minimum(tree.norm(x), tree.norm(z)), tree.norm(y) * (len(x) / len(y)) ** 0.5

    def units(self) -> SplitState:
        one = jnp.ones_like(self.unit)
        return SplitState(self.unit, self.unit, one, one)

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal * self.unit, rmatvec(self.A, matvec(self.Q, dual))

    def report(self, state: SplitState) -> Report:
        z = state.z * self.unit
        return Report(matvec(self.T, state.x) * self.unit, z, state.y, jnp.sum(jnp.sign(z) * z))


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
