"""Logistic regression with an ℓ₁ penalty."""

from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import inputs
from jadmm.driver import Argument, Cases
from jadmm.methods.relaxed import RELAXATION, SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import SparseRegression, solve, with_keywords
from jadmm.problems.splitting import MAX_ITER
from jadmm.solution import Solution, Status


class SparseLogistic(SparseRegression):
    """The loss's Hessian is at most AᵀA/4, so ADMM's x-update uses that bound and one factor."""

    curvature: ClassVar[float] = 0.25

    @classmethod
    def of(cls, *data: chex.ArrayTree, **_: object) -> Self:
        A, labels, lam = data
        return super().of(A, jnp.where(labels == 0, -1, lax.stop_gradient(labels)), lam)

    def faults(self) -> Cases:
        return (*super().faults(), (jnp.any(jnp.abs(self.b) != 1), Status.INVALID))

    def losses(self, prediction: jax.Array) -> jax.Array:
        return jax.nn.softplus(-self.b * prediction)

    def slope(self, prediction: jax.Array) -> jax.Array:
        return -self.b * jax.nn.sigmoid(-self.b * prediction)

    def proofs(self, state: SplitState) -> Cases:
        # With no penalty, a longer multiple of a separating x is always better.
        separated = jnp.all(self.b * self.predict(state.z) > 0)
        return (((self.lam == 0) & separated, Status.DUAL_INFEASIBLE),)


@with_keywords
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

    Returns:
        A `Solution` in which `x` has shape (..., n) and exact zeros, `z` is `x`, and `dual` is
        minus the loss's gradient. Separable classes with lam = 0 give ``DUAL_INFEASIBLE``.
    """
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    data = shapes.system(A, y, "y")
    # Labels are exact in any dtype, so A alone chooses it.
    data["y"] = Argument(inputs.convert(data["y"].value, inputs.working_dtype(data["A"].value)), 1)
    data["lam"] = shapes.penalty("lam", lam)
    return solve(SparseLogistic, data, options, warm_start)
