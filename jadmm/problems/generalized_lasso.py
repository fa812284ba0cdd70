"""Least squares with an ℓ₁ penalty on any linear map of x."""

from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp

from jadmm import inputs
from jadmm.driver import Argument, Homogeneity
from jadmm.linalg import tree
from jadmm.linalg.pencil import Pencil
from jadmm.linalg.products import matmul, matvec
from jadmm.methods.base.scaling import column_norms, constant
from jadmm.phases.admm import RELAXATION
from jadmm.problems import shapes
from jadmm.problems.penalised import solve, with_keywords
from jadmm.problems.penalised.regression import RESOLVED, LeastSquares
from jadmm.problems.penalised.table import Table
from jadmm.problems.splitting import MAX_ITER
from jadmm.solution import Solution


class GeneralizedLasso(LeastSquares):
    """½‖Ax−b‖² + lam‖z‖₁ subject to z = Dx, with D's rows scaled to unit length."""

    factor: Pencil
    raw_matrix: jax.Array
    matrix: jax.Array
    column_sums: jax.Array  # Of |D|, in the user's units of z.
    complete: jax.Array  # Whether the factor left no direction out.

    homogeneity: ClassVar = Homogeneity(data=(2, 3), degree=2)

    @classmethod
    def of(cls, *data: chex.ArrayTree, **_: object) -> "GeneralizedLasso":
        raw, raw_matrix, b, lam = data
        table = Table.of(raw)
        A, D = table.A, raw_matrix * table.unit[None]
        z_unit, column_sums = column_norms(D.T), jnp.sum(jnp.abs(D), axis=0)
        D = D / z_unit[:, None]
        H, G = (constant(matmul(part.T, part)) for part in (A, D))
        factor = Pencil.of(H, G)
        Q, h, g = factor.Q, factor.h, factor.g
        complete = jnp.sum(Q * matmul(H + G, Q) / (h + g)[None]) > len(Q) - 0.5
        return cls(table, b, lam, None, z_unit, factor, raw_matrix, D, column_sums, complete)

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.matrix, x)

    def exact_D(self) -> jax.Array:
        return self.raw_matrix

    def blur(self, x: jax.Array) -> jax.Array:
        lam = jnp.where(jnp.isinf(self.lam), 0, self.lam)
        return jnp.finfo(x.dtype).eps * lam * tree.vdot(self.column_sums, jnp.abs(x))

    def resolves(self, rho: jax.Array) -> jax.Array:
        Q, h, g = self.factor.Q, self.factor.h, self.factor.g
        # The Gram matrices have a unit diagonal, and each direction feels their rounding.
        noise = RESOLVED * jnp.finfo(Q.dtype).eps * jnp.maximum(jnp.sum(Q**2, axis=0), 1)
        return self.complete & jnp.all(h + rho * g > noise)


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
    fallback: bool = True,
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
    A = shapes.any_matrix("A", A)
    b = shapes.target(A, b)
    D = shapes.any_matrix("D", D, "(..., p, n)")
    n = A.shape[-1]
    if D.shape[-1] != n:
        raise ValueError(
            f"D has {D.shape[-1]} columns, but A has {n}. Give D one row for each penalised "
            "combination and one column for each entry of x."
        )
    options = inputs.options(
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        rho=rho,
        relaxation=relaxation,
        history=history,
        fallback=fallback,
    )
    data = {"A": Argument(A, 2), "D": Argument(D, 2), "b": b}
    data["lam"] = shapes.penalty("lam", lam)
    return solve(GeneralizedLasso, shapes.densified(data, side=n), options, warm_start)
