"""Newton steps on the dual of a wide least-squares fit, which has one unknown for each row.

With θ the residual, the dual of ½‖Ax−b‖² + g(x) is ½‖θ−b‖² + g*(Aᵀθ), and x is its multiplier
(Li, Sun and Toh, 2018). That is strongly convex however alike the columns are.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import Advance, Phase
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.methods.base import multipliers
from jadmm.methods.base.multipliers import Iterate
from jadmm.phases.admm import SplitState
from jadmm.problems.penalised.regression import LeastSquares
from jadmm.problems.penalised.terms import Point, Terms
from jadmm.prox.numerics import root
from jadmm.pytree import static

_FIRST_RHO = 10


class Dual(Terms):
    """For the matrix diag(roots)·A/stretch. `sums` gives each entry the sum over its group."""

    A: jax.Array
    roots: jax.Array
    stretch: jax.Array
    b: jax.Array
    ridge: jax.Array
    radii: jax.Array
    sums: Callable[[jax.Array], jax.Array] = static()

    def predict(self, x: jax.Array) -> jax.Array:
        return x

    def slope(self, prediction: jax.Array) -> jax.Array:
        return prediction - self.b

    def bend(self, x: jax.Array, d: jax.Array) -> Callable[[jax.Array], jax.Array]:
        return Partial(jnp.multiply, dot(d, d))

    def D(self, x: jax.Array) -> jax.Array:
        return rmatvec(self.A, self.roots * x) / self.stretch

    def adjoint(self, y: jax.Array, x: jax.Array) -> jax.Array:
        return self.roots * matvec(self.A, y / self.stretch)

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        radii, pull = self.radii, z + v / rho
        square, along, reach = jax.vmap(self.sums)(jnp.stack([z * z, (z + pull) * v, pull * pull]))
        # A z on its sphere is there exactly, or rho would multiply its rounding into y.
        slack = square - radii**2
        slack = jnp.where(jnp.abs(slack) < 8 * jnp.finfo(z.dtype).eps * square, 0, slack)
        outside = (rho * slack + along > 0) & (radii > 0)
        norm, radius = root(jnp.where(outside, reach, 1)), jnp.where(outside, radii, 1)
        size = jnp.where(outside, rho * slack + along, 0) / (norm + radius)
        y = jnp.where(radii > 0, size * pull / norm, v + rho * z) / (1 + rho * self.ridge)
        return jnp.where(radii > 0, radius * pull / norm, 0) + self.ridge * y, y


class DualNewton(Phase):
    """For a fit whose z is `stretch` times the entries of x at `columns`, each of them once.

    `sums` gives each entry of z the sum over its group.
    """

    budget, idle_limit, patience = 200, 24, 6
    is_fallback = True

    def __init__(self, fit: LeastSquares, columns: np.ndarray, stretch: jax.Array, sums: Callable):
        table, in_order = fit.table, np.array_equal(columns, np.arange(len(columns)))
        self.fit, self.columns = fit, slice(len(columns)) if in_order else columns

        def spread(z: jax.Array) -> jax.Array:
            return jnp.zeros_like(z, shape=stretch.shape).at[self.columns].set(z)

        roots = jnp.sqrt(table.shares())
        ridge = jnp.pad(table.ridge(), (0, table.free)) / stretch**2
        penalty = ridge, spread(fit.radii()), lambda v: spread(sums(v[self.columns]))
        self.dual = Dual(table.A, roots, stretch, roots * fit.b / table.gain, *penalty)
        self.pooling = loop.Pooling(scratch=4 * table.A.size)

    def enter(self, state: SplitState, best: Point) -> Iterate:
        dual = self.dual
        x = self.fit.sparse(best.state) * dual.stretch
        residual = dual.b - dual.adjoint(x, dual.b)
        return multipliers.begin(
            residual, dual.D(residual), x, jnp.full_like(state.rho, _FIRST_RHO)
        )

    def advance(self, state: Iterate, best: Point, turn: loop.Round) -> Advance:
        state = multipliers.step(self.dual, state)
        return Advance(state, self.fit.examine(*self.fit.evaluate(self._primal(state))))

    def leave(self, state: Iterate, entered: SplitState) -> SplitState:
        return self._primal(state)._replace(rho=entered.rho)

    def _primal(self, at: Iterate) -> SplitState:
        x, y = at.y / self.dual.stretch, at.z - self.dual.ridge * at.y
        return SplitState(x, at.y[self.columns], y[self.columns], jnp.ones_like(at.rho))
