"""Least squares with an ℓ₁ penalty on any linear map of x."""

from typing import Any

import jax

from jadmm import inputs
from jadmm.driver import Argument
from jadmm.linalg.pencil import Pencil
from jadmm.linalg.products import matmul, matvec
from jadmm.methods.relaxed import RELAXATION
from jadmm.problems import shapes
from jadmm.problems.penalised import Regression, solve, with_keywords
from jadmm.problems.penalised.scaling import column_norms, constant
from jadmm.problems.splitting import MAX_ITER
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


@with_keywords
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

    Returns:
        A `Solution` in which `x` has shape (..., n). `z` is Dx with exact zeros, and `dual` is the
        y with Aᵀ(Ax−b) + Dᵀy = 0. Both have shape (..., p).
    """
    system, D = shapes.system(A, b), shapes.matrix("D", D, "(..., p, n)")
    n = system["A"].value.shape[-1]
    if D.shape[-1] != n:
        raise ValueError(
            f"D has {D.shape[-1]} columns, but A has {n}. Give D one row for each penalised "
            "combination and one column for each entry of x."
        )
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    data = {"A": system["A"], "D": Argument(D, 2), "b": system["b"]}
    data["lam"] = shapes.penalty("lam", lam)
    return solve(GeneralizedLasso, data, options, warm_start)
