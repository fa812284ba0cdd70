"""The QP's own system for derivatives: the KKT matrix on the active rows."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Equation, Report
from jadmm.linalg import tree
from jadmm.linalg.equilibrate import geometric, inverse_root
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.problems.qp.certificate import Point
from jadmm.problems.qp.data import Data, symmetric
from jadmm.problems.qp.systems import Rows, symmetric_cholesky, triangular_inverse

Pair = tuple[jax.Array, jax.Array]

_REFINEMENTS = 20


def equation(
    data: Data, point: Point, report: Callable[[Point], Report], usable: jax.Array
) -> Equation:
    """The equation through which a point is differentiated.

    Px + q + Aᵀy = 0, with Ax at its bound on the active rows and y = 0 on the others. The unknowns
    are x and y over scales that balance this system, whatever the data's units.
    """
    x, y = point.x, point.y
    fixed = lax.stop_gradient(data)
    active = usable & (fixed.equal | (y != 0))
    at_upper = y >= 0
    d, e = _scales(fixed.P, fixed.A)

    def residual(w: Pair) -> tuple[Pair, Report]:
        x, y = d * w[0], jnp.where(active, e * w[1], 0)
        # Taking P's symmetric part here would copy a whole batch of matrices.
        Px, Ax = (matvec(data.P, x) + rmatvec(data.P, x)) / 2, matvec(data.A, x)
        bound = jnp.where(active, jnp.where(at_upper, data.upper, data.lower), 0)
        stationarity = d * (Px + data.q + rmatvec(data.A, y))
        feasibility = jnp.where(active, e * (Ax - bound), w[1])
        moved = point._replace(x=x, y=y, z=Ax, objective=dot(x, Px / 2 + data.q))
        return (stationarity, feasibility), report(moved)

    solver = jax.tree_util.Partial(_solve, fixed.P, fixed.A, d, e, active)
    return Equation(residual, (x / d, y / e), solver)


def _scales(P: jax.Array, A: jax.Array) -> Pair:
    """Scales that give P a unit diagonal and A unit rows.

    A variable with little or no curvature takes its scale from those that share its rows.
    """
    curvature, squares = jnp.abs(jnp.diagonal(P)), A * A
    uneven = jnp.min(curvature) <= 1e-3 * jnp.max(curvature)
    d = loop.when(
        uneven, lambda _: geometric(curvature, A), inverse_root(curvature), scratch=A.size
    )
    d = d * inverse_root(curvature * d * d + _column_sizes(squares, d))
    return d, inverse_root(matvec(squares, d * d))


def _column_sizes(squares: jax.Array, d: jax.Array) -> jax.Array:
    return d * d * rmatvec(squares, inverse_root(matvec(squares, d * d)) ** 2)


def _solve(
    P: jax.Array, A: jax.Array, d: jax.Array, e: jax.Array, active: jax.Array, rhs: Pair
) -> Pair:
    m, n = A.shape

    def direct(rhs: Pair) -> Pair:
        # Up to n rows are independent. Room for twice that holds every row given twice.
        rows = Rows.of(active, 2 * n if m > 4 * n else m)
        block = rows.take(A * e[:, None]) * d[None]
        dx, dy = _solve_kkt(symmetric(P) * d[:, None] * d[None], block, rows, rhs)
        return dx, jnp.where(active, rows.spread(dy), rhs[1])

    return loop.when(True, direct, rhs, scratch=3 * n * (n + min(m, 4 * n)))


def _solve_kkt(P: jax.Array, A: jax.Array, rows: Rows, rhs: Pair) -> Pair:
    """Solve [[P, Aᵀ], [A, 0]]·(dx, dy) = rhs, by refining the answer of a damped system.

    Adding Aᵀ times the second equation to the first leaves the solution alone, and makes the first
    block definite even for P = 0. The damping leaves at zero what the system does not determine.
    """
    eps = float(jnp.finfo(P.dtype).eps)
    damping, target = eps**0.7, (rhs[0], rows.take(rhs[1]))
    eye = jnp.eye(len(P), dtype=P.dtype)
    outer = triangular_inverse(symmetric_cholesky(P + matmul(A.T, A) + damping * eye))
    B = matmul(A, outer.T)
    inner = triangular_inverse(rows.factor(matmul(B, B.T), damping))

    def refine(state: tuple[chex.ArrayTree, ...]) -> tuple[chex.ArrayTree, ...]:
        (dx, dy), (first, second), error, _, steps = state
        half = matvec(outer, first + rmatvec(A, second))
        move = rmatvec(inner, matvec(inner, matvec(B, half) - second))
        dx, dy = dx + rmatvec(outer, half - rmatvec(B, move)), dy + move
        residual = tree.sub(target, (matvec(P, dx) + rmatvec(A, dy), matvec(A, dx)))
        return (dx, dy), residual, tree.norm(residual), error, steps + 1

    def improving(state: tuple[chex.ArrayTree, ...]) -> jax.Array:
        _, _, error, before, steps = state
        return (steps == 0) | ((error > 32 * eps) & (error < before / 2) & (steps < _REFINEMENTS))

    infinite = jnp.asarray(jnp.inf, P.dtype)
    start = (tree.zeros_like(target), target, infinite, infinite, jnp.int32(0))
    return lax.while_loop(improving, refine, loop.varying(start))[0]
