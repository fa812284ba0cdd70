"""Logistic regression with an ℓ₁ penalty."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm import inputs
from jadmm.linalg.factor import RidgeFactor
from jadmm.problems._composite import column_norms, constant
from jadmm.problems._composite.regression import Regression
from jadmm.problems._split import MAX_ITER, RELAXATION, SplitState, shapes, solve
from jadmm.problems._split.problem import Cases
from jadmm.solution import Solution, Status


class SparseLogistic(Regression):
    """The loss's Hessian is at most AᵀA/4, so ADMM's x-update uses that bound and one factor."""

    @classmethod
    def of(cls, *data: Any, **_: Any) -> "SparseLogistic":
        A, labels, lam = data
        unit = 2 / column_norms(A)
        A = A * unit[None]
        signs = jnp.where(labels == 0, -1, jax.lax.stop_gradient(labels))
        return cls(A, signs, lam, unit, unit, RidgeFactor.spectral(constant(A) / 2))

    def faults(self) -> Cases:
        return (((self.lam < 0) | jnp.any(jnp.abs(self.b) != 1), Status.INVALID),)

    def loss(self, prediction: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-self.b * prediction))

    def slope(self, prediction: jax.Array) -> jax.Array:
        return -self.b * jax.nn.sigmoid(-self.b * prediction)

    def D(self, x: jax.Array) -> jax.Array:
        return x

    def point(self, state: SplitState) -> jax.Array:
        return state.z

    def proofs(self, state: SplitState) -> Cases:
        # With no penalty, a longer multiple of a separating x is always better.
        separated = jnp.all(self.b * self.predict(state.z) > 0)
        return (((self.lam == 0) & separated, Status.DUAL_INFEASIBLE),)


def sparse_logistic(
    A: Any,
    y: Any,
    lam: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise Σ log(1 + exp(−yᵢ·aᵢᵀx)) + lam‖x‖₁, where aᵢ is a row of A.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n).
        y: Labels ±1, of shape (..., m). 0 is read as −1, and any other value is ``INVALID``.
        lam: Shape (...), at least 0.
        atol: An instance has converged when its primal and dual residuals are each at most
            atol + rtol·(the size of their terms). The default is their rounding floor.
        rtol: The default is 1e-5 in float32 and 1e-9 in float64.
        max_iter: The limit on steps.
        rho: A fixed penalty, for the scaled data. ``None`` adapts it per instance, and lets Newton
            steps finish what ADMM leaves.
        relaxation: Over-relaxation in (0, 2).
        warm_start: An earlier solution or its state. The data may have changed.
        history: Whether to record each check.

    Returns:
        A `Solution` in which `x` has shape (..., n) and exact zeros, `z` is `x`, and `dual` is
        minus the loss's gradient. Separable classes with lam = 0 give ``DUAL_INFEASIBLE``.
    """
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    data = shapes.system(A, y, "y")
    # Labels are exact in any dtype, so A alone chooses it.
    data["y"] = inputs.convert(data["y"][0], inputs.working_dtype(data["A"][0])), 1
    data["lam"] = inputs.as_array("lam", lam), 0
    return solve(SparseLogistic, data, options, warm_start)
