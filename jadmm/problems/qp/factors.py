"""What the quick rounds and their derivative work out from P and A, once if a batch shares them.

Adding ½·w·(aᵀx − b)² for an equality changes no answer. So P may be replaced by H = P + AᵀWA, which
is positive definite whenever the equalities pin down every direction in which P is flat. With
H = LLᵀ, x is an affine function of y, and Ax moves by −BBᵀ·Δy for B = AL⁻ᵀ.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.linalg import lapack, tree
from jadmm.linalg.equilibrate import inverse_root
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.loop.batching import if_anyone
from jadmm.problems.qp.data import Data, plainly_convex
from jadmm.problems.qp.systems import Rows, add_rows, outer_sum, symmetric_cholesky

Pair = tuple[jax.Array, jax.Array]

#: ADMM only guesses the active rows, which takes few digits.
ROUGH = jnp.float32
# Beyond this many rows, factoring the active ones costs more than the rest of a round.
_MANY_ROWS = 128
# A pivot below this power of the rounding unit, beside its diagonal entry, has too few digits.
_DEFINITE = 0.7


def rooms(A: jax.Array, shared: bool) -> tuple[int, ...]:
    """How many rows B may have.

    The smaller B leaves the equalities to their weights, for which float32 has too few digits.
    Shapes are static, so its size is only a guess at the number of inequalities.
    """
    m = len(A)
    return (m // 3, m) if shared and m > _MANY_ROWS and A.dtype == jnp.float64 else (m,)


class Metric(NamedTuple):
    """The factor of H.

    Attributes:
        definite: Whether P is convex and H safely definite. If not, the rest means nothing.
        inverse: L⁻¹.
        diagonal: That of H.
        weights: That of W. In a batch, only rows that are equalities throughout have a weight.
        needed: The rows that B must hold.
        room: The least of `rooms` that holds them.
    """

    definite: jax.Array
    inverse: jax.Array
    diagonal: jax.Array
    weights: jax.Array
    needed: jax.Array
    room: jax.Array

    @classmethod
    def of(cls, data: Data, shared: bool) -> Self:
        """For symmetrised data."""
        P, _, A, lower, upper = data
        apart, bounded = lower < upper, jnp.isfinite(lower) | jnp.isfinite(upper)
        if shared:
            apart, bounded = loop.anyone(apart), loop.anyone(bounded)
        needed, (least, *_) = apart & bounded, rooms(A, shared)
        room = jnp.where(jnp.sum(needed) <= least, least, len(A)) if shared else jnp.int32(len(A))

        def stiffened() -> tuple[jax.Array, jax.Array]:
            # The weights cost digits, and must be larger where they alone hold the equalities.
            stiffness = jnp.where(room < len(A), P.dtype.type(data.eps**-0.55), data.eps**-0.4)
            curvature = jnp.diagonal(P)
            give = matvec(A * A, 1 / jnp.where(curvature > 0, curvature, jnp.mean(curvature)))
            weights = jnp.where(~apart & (give > 0), stiffness / give, 0)
            hidden = jnp.any(~apart) & ~plainly_convex(P)
            return jnp.where(hidden, jnp.nan, add_rows(P, A, weights)), weights

        H, weights = if_anyone(jnp.any(~apart), stiffened, (P, jnp.zeros_like(lower)))
        factor, diagonal = symmetric_cholesky(H), jnp.diagonal(H)
        definite = jnp.all(jnp.diagonal(factor) ** 2 > data.eps**_DEFINITE * diagonal)
        return cls(definite, lapack.triangular_inverse(factor), diagonal, weights, needed, room)

    @classmethod
    def unweighted(cls, data: Data, inverse: jax.Array) -> Self:
        """That of H = P, given L⁻¹. Where P has no factor, that may hold NaN or a row of zeros."""
        diagonal, weights = jnp.diagonal(data.P), jnp.zeros_like(data.lower)
        gains = jnp.diagonal(inverse) ** 2 * diagonal
        definite = jnp.all((gains > 0) & (gains < data.eps**-_DEFINITE))
        return cls(definite, inverse, diagonal, weights, weights == 0, jnp.int32(len(weights)))


class Factors(NamedTuple):
    """B, on the rows that there is room for, each scaled to unit norm.

    Attributes:
        chosen: Their indices, padded with m, or ``None`` if there is room for all.
        scale: The factor on each.
        B: The scaled AL⁻ᵀ.
        gram: BBᵀ, unless B is so tall that products with it are cheaper.
        spectrum: For shared matrices, B's left singular vectors and squared singular values.
    """

    chosen: jax.Array | None
    scale: jax.Array
    B: jax.Array
    gram: jax.Array | None
    spectrum: Pair | None

    @classmethod
    def of(cls, metric: Metric, A: jax.Array, room: int, spectral: bool = False) -> Self:
        rows = Rows.of(metric.needed, room) if room < len(A) else None
        B = matmul(rows.take(A) if rows else A, metric.inverse.T)
        scale = inverse_root(jnp.sum(B * B, 1))
        B, spectrum = B * scale[:, None], None
        gram = matmul(B, B.T) if len(B) <= 2 * A.shape[1] else None
        if spectral and gram is not None:
            values, U = lapack.eigh(jnp.where(jnp.isfinite(gram), gram, 0))
            spectrum = tree.cast((U[:, -min(B.shape) :], jnp.abs(values[-min(B.shape) :])), ROUGH)
        elif spectral:
            U, values, _ = lapack.svd(jnp.where(jnp.isfinite(B), B, 0))
            spectrum = tree.cast((U, values**2), ROUGH)
        return cls(rows.chosen if rows else None, scale, B, gram, spectrum)

    def take(self, vector: jax.Array) -> jax.Array:
        """The entries for B's rows, padded with zeros."""
        if self.chosen is None:
            return vector
        return vector.at[self.chosen].get(mode="fill", fill_value=False)

    def put(self, vector: jax.Array, values: jax.Array) -> jax.Array:
        """`vector` with `values` on B's rows."""
        return values if self.chosen is None else vector.at[self.chosen].set(values, mode="drop")

    def on_rows(self, active: jax.Array, damping: float) -> Callable[[jax.Array], jax.Array]:
        """The solve with BBᵀ + damping·I on some of B's rows, which is zero on the others."""
        m, n = self.B.shape
        # No more than n rows are independent, but choosing them must save more than it costs.
        rows = Rows.of(active, n if 4 * m > 5 * n else m)
        if self.gram is None:
            block = matmul(rows.take(self.B), rows.take(self.B).T)
        else:
            block = rows.block(self.gram)
        factor = rows.factor(block, damping)
        return lambda rhs: rows.spread(lapack.cholesky_solve(factor, rows.take(rhs)))

    def smoother(self, rho: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The map B(BᵀB + I/rho)⁻¹Bᵀ, which is ADMM's update of Ax."""
        if self.spectrum is not None:
            U, values = self.spectrum
            gain = values / (values + 1 / rho)
            return lambda v: matvec(U, gain * rmatvec(U, v))
        B = self.B.astype(ROUGH)
        gram = outer_sum(B, B) if self.gram is None else self.gram.astype(ROUGH)
        eye = jnp.eye(len(gram), dtype=ROUGH)
        root = lapack.triangular_inverse(symmetric_cholesky(eye + rho * gram))
        if self.gram is None:
            half = matmul(B, root.T)
            return lambda v: rho * matvec(half, rmatvec(half, v))
        inverse = outer_sum(root, root)
        return lambda v: v - matvec(inverse, v)


def solve_kkt(
    metric: Metric,
    factors: Factors,
    A: jax.Array,
    on_rows: Callable[[jax.Array], jax.Array],
    rhs: Pair,
) -> Pair:
    """Nearly the dx and dy with P·dx + Aᵀ·dy = rhs[0], and A·dx = rhs[1] on the active rows."""
    (first, second), (_, scale, B, _, _) = rhs, factors
    half = matvec(metric.inverse, first + rmatvec(A, metric.weights * second))
    move = on_rows(matvec(B, half) - scale * factors.take(second))
    dx = rmatvec(metric.inverse, half - rmatvec(B, move))
    held = metric.weights * (matvec(A, dx) - second)
    return dx, held + factors.put(jnp.zeros_like(held), scale * move)
