"""A CPU's first phase for a QP whose P is definite: an active set on the dual.

With P = LLᵀ, B = AL⁻ᵀ and b = −L⁻¹q, the x that is stationary for y is L⁻ᵀ(b − Bᵀy). The best y
minimises ½‖b − Bᵀy‖² + Σ max(lowerᵢ·yᵢ, upperᵢ·yᵢ), which is the active-set method's problem.
"""

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Certificate, Watch
from jadmm.inputs import Options
from jadmm.linalg import lapack, tree
from jadmm.linalg.equilibrate import inverse_root
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods import active_set
from jadmm.problems.qp import excess
from jadmm.problems.qp.certificate import Point, bounded, certify
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.factors import Metric
from jadmm.problems.qp.state import QPState
from jadmm.problems.qp.systems import if_anyone, symmetric_cholesky

# Up to this side, one kernel factors a matrix in less time than LAPACK takes to be called.
_SMALL_SIDE = 32
# Filling a set of k rows costs about as much as the quick rounds when k³ is this times n·min(m, n).
_BREAK_EVEN = 200
# A Gram matrix may have this many times the entries of A, or more if it is small and shared.
_GRAM_GROWTH, _SMALL_GRAM = 2, 512**2


class Dual(active_set.Pivoting):
    """What it leaves, the quick rounds refine."""

    def __init__(self, data: Data, options: Options, shared: bool):
        m, n = data.A.shape
        rank = min(m, n)
        super().__init__(options, min(rank, round((_BREAK_EVEN * n * rank) ** (1 / 3))))
        self.data, self.shared = data.symmetrised(), shared

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        return (state.age == 0) & ~best.close

    def advance(self, last: QPState, best: Point, turn: loop.Round) -> Advance:
        data, metric = self.data, self._metric()
        solving = turn._replace(live=turn.live & metric.definite)

        def solved() -> tuple[jax.Array, jax.Array, jax.Array]:
            return self._solve(metric.inverse, last.y, self.limit(solving))

        x, y, pivots = if_anyone(solving.live, solved, (last.x, last.y, jnp.int32(0)))
        found = certify(data, x, y, best.ceiling, self.options)
        sound = metric.definite & jnp.isfinite(found.primal + found.dual + found.point.objective)
        error = jnp.where(sound, excess.by_inverse(found, data, metric), jnp.inf)
        found = bounded(found, error, found.point.objective)
        # A merit of NaN ends the phase, and keeps the point from being returned.
        found = found._replace(merit=jnp.where(sound, found.rank, jnp.nan))
        state = tree.where(sound, last._replace(x=x, z=found.point.z, y=y), last)
        return Advance(state, found, jnp.where(sound, self.steps(pivots, turn), 0))

    def adapt(
        self, state: QPState, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[QPState, jax.Array]:
        return state, self.goes_on(turn)

    def _metric(self) -> Metric:
        """The factor of P itself, with no weight on any row."""
        P = self.data.P
        if len(P) <= _SMALL_SIDE and not self.shared:
            scale = inverse_root(jnp.diagonal(P))
            inverse = active_set.inverse_factor(P * scale[:, None] * scale[None]) * scale[None]
        else:
            inverse = lapack.triangular_inverse(symmetric_cholesky(P))
        return Metric.unweighted(self.data, inverse)

    def _solve(
        self, inverse: jax.Array, y: jax.Array, limit: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """x, y and the count of pivots, from a first y."""
        _, q, A, lower, upper = self.data
        m, n = A.shape
        B = matmul(A, inverse.T)
        scale = inverse_root(jnp.sum(B * B, 1))
        B *= scale[:, None]
        b = -matvec(inverse, q)
        hessian: active_set.Hessian
        if m <= _GRAM_GROWTH * n or (self.shared and m * m <= _SMALL_GRAM):
            hessian = active_set.Gram(matmul(B, B.T), matvec(B, b))
        else:
            hessian = active_set.Design(B.T, None, None, None, b, matvec(B, b))
        dual = active_set.Quadratic(hessian, None, lower * scale, upper * scale)
        y, pivots, _ = active_set.solve(dual, y / scale, limit, self.capacity)
        return rmatvec(inverse, b - rmatvec(B, y)), self.data.admissible(y * scale), pivots
