"""The QP's own system for derivatives: the KKT matrix on the active rows."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Equation, Report
from jadmm.implicit.refinement import refined
from jadmm.linalg import lapack, tree
from jadmm.linalg.equilibrate import geometric, inverse_root
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.loop.batching import if_anyone
from jadmm.problems.qp import dual
from jadmm.problems.qp.certificate import Point
from jadmm.problems.qp.data import Data, symmetric
from jadmm.problems.qp.factors import Factors, Metric, Pair, rooms, solve_kkt
from jadmm.problems.qp.systems import Rows, outer_sum, symmetric_cholesky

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

    solver = jax.tree_util.Partial(
        functools.partial(loop.by_sharing, _solve), (fixed.P, fixed.A), fixed, (d, e), active
    )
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


def _solve(shared: int, _: Pair, data: Data, scales: Pair, active: jax.Array, rhs: Pair) -> Pair:
    """Solve the scaled system, by the factors of the first phases if those serve."""
    P, A, (d, e), (m, n) = data.P, data.A, scales, data.A.shape
    found = tree.zeros_like(rhs), jnp.asarray(False)
    data = data.symmetrised()
    if loop.platform() == "cpu":
        metric = dual.plain_metric(data, shared > 0)
        solve = functools.partial(_solve_definite, data, metric, shared > 0, scales, active, rhs)
        found = if_anyone(metric.definite, solve, found)

    def by_shared_factors() -> tuple[Pair, jax.Array]:
        metric, better = Metric.of(data, shared=True), found
        for room in rooms(A, shared=True):
            solve = functools.partial(_solve_shared, data, metric, room, scales, active, rhs, found)
            better = if_anyone(metric.definite & (metric.room == room), solve, better)
        return better

    if shared:
        found = if_anyone(~found[1], by_shared_factors, found)

    def direct(_: Pair) -> Pair:
        # Up to n rows are independent. Room for twice that holds every row given twice.
        rows = Rows.of(active, 2 * n if m > 4 * n else m)
        block = rows.take(A * e[:, None]) * d[None]
        dx, dy = _solve_kkt(symmetric(P) * d[:, None] * d[None], block, rows, rhs)
        return dx, jnp.where(active, rows.spread(dy), rhs[1])

    return loop.when(~found[1], direct, found[0], scratch=3 * n * (n + min(m, 4 * n)))


def _product(data: Data, scales: Pair, active: jax.Array, w: Pair) -> Pair:
    """The scaled system's product, which is zero on the rows that are not active."""
    d, e = scales
    dx, dy = d * w[0], e * w[1]
    first = matvec(data.P, dx) + rmatvec(data.A, dy)
    return d * first, jnp.where(active, e * data.D(dx), 0)


def _solve_definite(
    data: Data, metric: Metric, shared: bool, scales: Pair, active: jax.Array, rhs: Pair
) -> tuple[Pair, jax.Array]:
    """The answer by the active-set method's factor, and whether it solves the system."""
    (d, e), target = scales, (rhs[0], jnp.where(active, rhs[1], 0))
    rows = dual.Whitened.of(metric.inverse, data.A, shared)
    chosen, capacity = active & metric.definite, dual.capacity(data.A, shared)
    dx, dy = rows.solve_kkt(chosen, (target[0] / d, target[1] / e), capacity)
    error = tree.norm(tree.sub(_product(data, scales, active, (dx / d, dy / e)), target))
    return (dx / d, jnp.where(active, dy / e, rhs[1])), _suffices(error, target)


def _suffices(error: jax.Array, target: Pair) -> jax.Array:
    """Whether a residual is a little below the one that a derivative must meet."""
    return error <= jnp.finfo(error.dtype).eps ** 0.6 * tree.norm(target)


def _solve_shared(
    data: Data,
    metric: Metric,
    room: int,
    scales: Pair,
    active: jax.Array,
    rhs: Pair,
    found: tuple[Pair, jax.Array],
) -> tuple[Pair, jax.Array]:
    """The answer and whether it solves the system, unless what was `found` does."""
    (d, e), factors = scales, Factors.of(metric, data.A, room)
    target = rhs[0], jnp.where(active, rhs[1], 0)
    apply = functools.partial(_product, data, scales, active)

    def solve(_: tuple[Pair, jax.Array]) -> tuple[Pair, jax.Array]:
        on_rows = factors.on_rows(factors.take(active), data.eps**0.75)

        def nearly(rhs: Pair) -> Pair:
            dx, dy = solve_kkt(metric, factors, data.A, on_rows, (rhs[0] / d, rhs[1] / e))
            return dx / d, jnp.where(active, dy / e, 0)

        (dx, dy), error = _refined(apply, nearly, target)
        return (dx, jnp.where(active, dy, rhs[1])), _suffices(error, target)

    return loop.when(~found[1], solve, found, scratch=min(room, len(d)) ** 2)


def _solve_kkt(P: jax.Array, A: jax.Array, rows: Rows, rhs: Pair) -> Pair:
    """Solve [[P, Aᵀ], [A, 0]]·(dx, dy) = rhs, by refining the answer of a damped system.

    Adding Aᵀ times the second equation to the first leaves the solution alone, and makes the first
    block definite even for P = 0. The damping leaves at zero what the system does not determine.
    """
    damping = float(jnp.finfo(P.dtype).eps) ** 0.7
    eye = jnp.eye(len(P), dtype=P.dtype)
    outer = lapack.triangular_inverse(symmetric_cholesky(P + outer_sum(A, A) + damping * eye))
    B = matmul(A, outer.T)
    inner = lapack.triangular_inverse(rows.factor(matmul(B, B.T), damping))

    def apply(w: Pair) -> Pair:
        return matvec(P, w[0]) + rmatvec(A, w[1]), matvec(A, w[0])

    def nearly(rhs: Pair) -> Pair:
        half = matvec(outer, rhs[0] + rmatvec(A, rhs[1]))
        move = rmatvec(inner, matvec(inner, matvec(B, half) - rhs[1]))
        return rmatvec(outer, half - rmatvec(B, move)), move

    return _refined(apply, nearly, (rhs[0], rows.take(rhs[1])))[0]


def _refined(
    apply: Callable[[Pair], Pair], nearly: Callable[[Pair], Pair], target: Pair
) -> tuple[Pair, jax.Array]:
    floor = 32 * float(jnp.finfo(target[0].dtype).eps)
    return refined(apply, nearly, target, floor=floor, rate=0.5, limit=_REFINEMENTS)
