"""Least squares with an ℓ₁ penalty on any linear map of x."""

from typing import Any

import jax

from jadmm import inputs
from jadmm.linalg.pencil import Pencil
from jadmm.linalg.products import matmul, matvec
from jadmm.problems._composite import column_norms, constant
from jadmm.problems._composite.regression import Regression
from jadmm.problems._split import MAX_ITER, RELAXATION, shapes, solve
from jadmm.solution import Solution


class GeneralizedLasso(Regression):
    """½‖Ax−b‖² + lam‖z‖₁ subject to z = Dx, with D's rows scaled to unit length."""

    matrix: jax.Array

    @classmethod
    def of(cls, *data: Any, **_: Any) -> "GeneralizedLasso":
        A, D, b, lam = data
        x_unit = 1 / column_norms(A)
        A, D = A * x_unit[None], D * x_unit[None]
        z_unit = column_norms(D.T)
        D = D / z_unit[:, None]
        grams = [constant(matmul(part.T, part)) for part in (A, D)]
        return cls(A, b, lam, x_unit, z_unit, Pencil.of(*grams), D)

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.matrix, x)


def generalized_lasso(
    A: Any,
    b: Any,
    lam: Any,
    D: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ½‖Ax−b‖² + lam‖Dx‖₁.

    Leading axes broadcast as in NumPy. Matrices that a batch shares are factored once.

    Args:
        A: Shape (..., m, n).
        b: Shape (..., m).
        lam: Shape (...), at least 0.
        D: Shape (..., p, n), such as the differences of a fused lasso or of trend filtering.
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
        A `Solution` in which `x` has shape (..., n). `z` is Dx with exact zeros, and `dual` is the
        y with Aᵀ(Ax−b) + Dᵀy = 0. Both have shape (..., p).
    """
    system, D = shapes.system(A, b), shapes.matrix("D", D, "(..., p, n)")
    n = system["A"][0].shape[-1]
    if D.shape[-1] != n:
        raise ValueError(
            f"D has {D.shape[-1]} columns, but A has {n}. Give D one row for each penalised "
            "combination and one column for each entry of x."
        )
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    data = {
        "A": system["A"],
        "D": (D, 2),
        "b": system["b"],
        "lam": (inputs.as_array("lam", lam), 0),
    }
    return solve(GeneralizedLasso, data, options, warm_start)
