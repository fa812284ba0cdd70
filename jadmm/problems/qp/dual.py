"""A CPU's first phase for a QP whose P is definite: an active set on the dual.

With P = LLᵀ, B = AL⁻ᵀ and b = −L⁻¹q, the x that is stationary for y is L⁻ᵀ(b − Bᵀy). The best y
minimises ½‖b − Bᵀy‖² + Σ max(lowerᵢ·yᵢ, upperᵢ·yᵢ), which is the active-set method's problem.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance
from jadmm.inputs import Options
from jadmm.linalg import lapack, tree
from jadmm.linalg.equilibrate import inverse_root
from jadmm.linalg.products import count, matmul, matvec, rmatvec
from jadmm.methods import active_set
from jadmm.problems.qp import excess
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.factors import Metric, Pair
from jadmm.problems.qp.state import QPState
from jadmm.problems.qp.systems import symmetric_cholesky

# Up to this side, one kernel factors a matrix in less time than LAPACK takes to be called.
_SMALL_SIDE = 32
# The quick rounds cost about as much as this many steps of ADMM on the rows.
_QUICK_ROUNDS = 50
# A Gram matrix may have this many times the entries of A, or more if it is small and shared.
_GRAM_GROWTH, _SMALL_GRAM = 2, 512**2


def plain_metric(data: Data, shared: bool) -> Metric:
    """The factor of a symmetric P itself, with no weight on any row."""
    P = data.P
    if len(P) <= _SMALL_SIDE and not shared:
        scale = inverse_root(jnp.diagonal(P))
        inverse = active_set.inverse_factor(P * scale[:, None] * scale[None]) * scale[None]
    else:
        inverse = lapack.triangular_inverse(symmetric_cholesky(P))
    return Metric.unweighted(data, inverse)


def capacity(A: jax.Array, shared: bool) -> int:
    """The most active rows that the method takes. With more, the quick rounds are faster."""
    m, n = A.shape
    return min(m, n, active_set.break_even(m, n, shared, _QUICK_ROUNDS))


class Whitened(NamedTuple):
    """L⁻¹, and B with its rows multiplied by `scale` to unit norm, and BBᵀ if that is small."""

    inverse: jax.Array
    scale: jax.Array
    B: jax.Array
    gram: jax.Array | None

    @classmethod
    def of(cls, inverse: jax.Array, A: jax.Array, shared: bool) -> Self:
        m, n = A.shape
        B = matmul(A, inverse.T)
        scale = inverse_root(jnp.sum(B * B, 1))
        B *= scale[:, None]
        small = m <= _GRAM_GROWTH * n or (shared and m * m <= _SMALL_GRAM)
        return cls(inverse, scale, B, matmul(B, B.T) if small else None)

    def hessian(self, b: jax.Array, c: jax.Array) -> active_set.Hessian:
        """BBᵀ, with c = Bb."""
        if self.gram is None:
            return active_set.Design(self.B.T, None, None, None, b, c)
        return active_set.Gram(self.gram, c)

    def primal(self, b: jax.Array, y: jax.Array) -> jax.Array:
        """The x that is stationary for the scaled y."""
        return rmatvec(self.inverse, b - rmatvec(self.B, y))

    def solve_kkt(self, active: jax.Array, rhs: Pair, capacity: int) -> Pair:
        """dx and dy with P·dx + Aᵀ·dy = rhs[0], and A·dx = rhs[1] on the active rows, or NaN."""
        b = matvec(self.inverse, rhs[0])
        target = matvec(self.B, b) - self.scale * rhs[1]
        hessian = self.hessian(jnp.zeros_like(b), jnp.zeros_like(self.scale))
        dy = active_set.solve_on(hessian, None, active, target, capacity)
        return self.primal(b, dy), self.scale * dy


class Dual(active_set.Pivoting):
    """What it leaves, the quick rounds refine."""

    def __init__(self, data: Data, options: Options, shared: bool):
        super().__init__(options, capacity(data.A, shared))
        self.data, self.shared = data.symmetrised(), shared

    @functools.cached_property
    def metric(self) -> Metric:
        return plain_metric(self.data, self.shared)

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        suits = self.metric.definite & (state.age == 0) & ~best.close
        if self.capacity == min(self.data.A.shape):
            return suits
        # The rows that were active, or that the unconstrained optimum breaks, foretell the set.
        data, inverse = self.data, self.metric.inverse
        Ax = data.D(-rmatvec(inverse, matvec(inverse, data.q)))
        likely = jnp.where(jnp.any(state.y != 0), state.y != 0, Ax != data.clip(Ax))
        return suits & (count(likely, Ax.dtype) <= self.capacity)

    def advance(self, last: QPState, best: Point, turn: loop.Round) -> Advance:
        data, metric = self.data, self.metric
        rows = Whitened.of(metric.inverse, data.A, self.shared)
        b, scale = -matvec(metric.inverse, data.q), rows.scale
        hessian = rows.hessian(b, matvec(rows.B, b))
        dual = active_set.Quadratic(hessian, None, data.lower * scale, data.upper * scale)
        y, pivots, _ = active_set.solve(dual, last.y / scale, self.limit(turn), self.capacity)
        x, y = rows.primal(b, y), data.admissible(y * scale)
        found = certify(data, x, y, best.ceiling, self.options)
        found, sound = excess.vouched(found, data, metric)
        state = tree.where(sound, last._replace(x=x, z=found.point.z, y=y), last)
        return Advance(state, found, jnp.where(sound, self.steps(pivots, turn), 0))
