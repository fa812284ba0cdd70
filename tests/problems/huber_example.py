"""Huber regression with an ℓ₁ penalty, as an example of how to add a problem."""

import chex
import jax
import jax.numpy as jnp

from jadmm import Solution, Status, inputs
from jadmm.driver import Argument, Cases
from jadmm.problems import shapes
from jadmm.problems.penalised import SparseRegression, solve
from jadmm.problems.splitting import MAX_ITER


class Huber(SparseRegression):
    """One instance. The base class has A, b and lam, and gives the phases and the certificate."""

    delta: jax.Array

    def faults(self) -> Cases:
        return (*super().faults(), (self.delta <= 0, Status.INVALID))

    def row_losses(self, prediction: jax.Array) -> jax.Array:
        miss = prediction - self.b
        slope = jnp.clip(miss, -self.delta, self.delta)
        return slope * (miss - slope / 2)


def huber(
    A: chex.Array,
    b: chex.Array,
    lam: chex.Numeric = 0,
    delta: chex.Numeric = 1,
    *,
    rtol: float | None = None,
    max_iter: int = MAX_ITER,
    warm_start: Solution | None = None,
) -> Solution:
    """Minimise Σ h(aᵢᵀx − bᵢ) + lam‖x‖₁, where h(r) is r²/2 up to |r| = delta and then straight.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n).
        b: Shape (..., m).
        lam: Shape (...), at least 0.
        delta: Shape (...), above 0.
        rtol: The relative tolerance. `None` suits the dtype.
        max_iter: The most steps that an instance takes.
        warm_start: An earlier solution of the same size.

    Returns:
        A `Solution` in which `x` has shape (..., n) and exact zeros.
    """
    data = shapes.system(A, b)
    data["lam"] = shapes.penalty("lam", lam)
    data["delta"] = Argument(inputs.as_array("delta", delta), ndim=0)
    return solve(Huber, data, inputs.options(rtol=rtol, max_iter=max_iter), warm_start)
