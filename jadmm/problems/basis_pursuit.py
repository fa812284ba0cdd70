"""The solution of a linear system with the least ℓ₁ norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import inputs
from jadmm.driver import Cases, Certificate, Report, positive_or_one
from jadmm.linalg import tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.relaxed import RELAXATION, SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import Penalised, solve, with_keywords
from jadmm.problems.penalised.scaling import column_norms, orthonormaliser
from jadmm.problems.splitting import MAX_ITER
from jadmm.solution import Solution, Status


class BasisPursuit(Penalised):
    """The dual problem, which has one unknown for each row: max ⟨target, x⟩ with |Qx| ≤ 1.

    Q = AᵀT is orthonormal. The multiplier y is the user's x, in units of `unit`.
    """

    Q: jax.Array
    target: jax.Array
    T: jax.Array
    A: jax.Array
    b: jax.Array
    unit: jax.Array

    @classmethod
    def of(cls, *data: Any, **_: Any) -> "BasisPursuit":
        A, b = data
        T = orthonormaliser(A.T)
        target = rmatvec(T, b)
        unit = positive_or_one(lax.stop_gradient(jnp.mean(jnp.abs(target))))
        return cls(matmul(A.T, T), target / unit, T, A, b, unit)

    def faults(self) -> Cases:
        # The x of least norm solves the system if any does. Each row is judged at its own scale.
        x, rows = matvec(self.Q, self.target), column_norms(self.A.T)
        b = self.b / self.unit
        miss = tree.norm((matvec(self.A, x) - b) / rows)
        eps = jnp.finfo(b.dtype).eps
        allowed = eps**0.75 * (tree.norm(b / rows) + tree.norm(x) * len(b) ** 0.5)
        return ((miss > allowed, Status.PRIMAL_INFEASIBLE),)

    def predict(self, x: jax.Array) -> jax.Array:
        return x

    def slope(self, prediction: jax.Array) -> jax.Array:
        return 0 * prediction - self.target

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.Q, x)

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Where z is already ±1, no multiple of rho is added to v and then taken off again.
        above, below = v + rho * (z - 1), v + rho * (z + 1)
        y = jnp.where(above > 0, above, jnp.where(below < 0, below, 0))
        return jnp.where(y == 0, z + v / rho, jnp.sign(y)), y

    def free(self, state: SplitState) -> jax.Array:
        return state.y != 0

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return gradient / rho

    def start(self) -> jax.Array:
        return jnp.zeros_like(self.target)

    def sizes(self, state: SplitState) -> tuple[jax.Array, jax.Array]:
        return tree.norm(state.z), tree.norm(self.target)

    def units(self) -> SplitState:
        one = jnp.ones_like(self.unit)
        return SplitState(one, one, self.unit, one)

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal, matvec(self.A, matvec(self.Q, dual)) * self.unit

    def examine(self, state: SplitState) -> Certificate:
        # The roles of the residuals swap on the way back from the dual problem.
        found = super().examine(state)
        return found._replace(primal=found.dual, dual=found.primal)

    def report(self, state: SplitState) -> Report:
        x = state.y * self.unit
        return Report(x, x, -matvec(self.T, state.x), jnp.sum(jnp.sign(x) * x))


@with_keywords
def basis_pursuit(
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
    """Minimise ‖x‖₁ subject to Ax = b.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n), of any rank.
        b: Shape (..., m).

    Returns:
        A `Solution` in which `x` has shape (..., n) and exact zeros, and `z` is `x`. `dual` is the
        multiplier y of Ax − b, of shape (..., m), so −Aᵀy ∈ ∂‖x‖₁. A system with no solution gives
        ``PRIMAL_INFEASIBLE``.
    """
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    return solve(BasisPursuit, shapes.system(A, b), options, warm_start)
