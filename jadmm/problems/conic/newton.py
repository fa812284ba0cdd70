"""Newton's method on the conditions of optimality, whose linear system also gives derivatives.

The unknowns are x and v = rho·s − y. Splitting v puts s and y in their cones and makes them
orthogonal, so only the two linear residuals are left to bring to zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.linalg import lapack, tree
from jadmm.linalg.products import matmul
from jadmm.linalg.sparse import ldl
from jadmm.linalg.systems import Pair, Solve
from jadmm.problems.conic import scales, sparse
from jadmm.problems.conic.certificate import distance, largest
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.projection import Split
from jadmm.problems.conic.spectral import Congruence, Map, Spectral

#: The most steps in one attempt. From a point that is near enough, it takes three or four.
STEPS = 7
#: A factor is damped by this many roundings of its diagonal, so that it always exists.
FACTOR_ROUNDINGS = 8
# A point this many times larger than the start has followed a ray, whatever its residuals.
_TRUSTED = 100
# The damping is this many times the one that keeps half the digits, to leave the factor a margin.
_SOFTER = 1.5
# The damping on x stays this far below the weakest curvature. That on y rises in return, so it has
# a limit.
_CLEAR, _FURTHEST_SLIDE = 64, 1 / 64
# A narrow pool keeps its factors in the cache. Loops of one width also share compiled kernels.
_CPU_WIDTH = 16


def cpu_width(data: Data) -> int:
    """How many instances a CPU factors together."""
    return ldl.lanes(data.scratch) if data.tables else _CPU_WIDTH


def cholesky(data: Data, maps: Sequence[Spectral], gain: Map, shift: chex.Numeric) -> jax.Array:
    """The dense factor of `factor`'s matrix, damped against its rounding."""
    A, zero = data.A.entries, data.product.cones.zero
    weighted = jax.vmap(lambda column: data.product.apply(gain, maps, column)[zero:])(A.T)
    # The maps are zero on the equalities, so a batch that shares A shares their product.
    equalities = gain(jnp.zeros((), A.dtype)) * matmul(A[:zero].T, A[:zero])
    matrix = matmul(weighted, A[zero:]) + equalities
    if data.P is not None:
        matrix += data.weight * data.P.entries
    damping = shift + FACTOR_ROUNDINGS * data.eps * jnp.diagonal(matrix)
    return lapack.cholesky((matrix + jnp.diag(damping)).T)


def factor(data: Data, maps: Sequence[Spectral], gain: Map, shift: chex.Numeric) -> Solve:
    """Factor weight·P + AᵀGA + shift·I, where G is `gain` of the `maps`, and stands for rho."""
    if data.tables is not None:
        P = None if data.P is None else data.P.times(data.weight)
        shift = jnp.maximum(shift, data.least_shift)
        return sparse.factor(data.tables, P, data.A, data.product, maps, gain, shift)
    lower = cholesky(data, maps, gain, shift)
    weighted = functools.partial(data.product.apply, gain, maps)

    def solve(first: jax.Array, second: chex.Numeric = 0) -> Pair:
        if not isinstance(second, int):
            first += data.A.T @ weighted(second)
        dx = lapack.cholesky_solve(lower, first)
        return dx, weighted(data.A @ dx - second)

    return solve


def weakest_curvature(at: Split) -> jax.Array:
    """The least curvature of a semidefinite cone's face, as at an eigenvalue that nearly ties."""
    slopes = [J.values.ravel() for J in at.jacobians if isinstance(J, Congruence)]
    if not slopes:
        return jnp.ones((), at.s.dtype)
    bends = 1 - jnp.concatenate(slopes)
    return jnp.min(jnp.where(bends > 0, bends, 1))


def solver(data: Data, at: Split, rho: chex.Numeric) -> Callable[[Pair], Pair]:
    """Maps (a, c) to about the (dx, dv) with A·dx + J·dv/rho = a and P·dx + Aᵀ(J − I)·dv = c.

    Damping both unknowns keeps them finite where a solution or its dual is not unique.
    """
    usual, apply = _SOFTER * data.digits.half, data.product.apply
    # A factor resolves curvatures over a fixed range, which slides down to take in the weakest.
    slide = jnp.clip(weakest_curvature(at) / (_CLEAR * usual), _FURTHEST_SLIDE, 1)
    damping, shift = usual / slide, rho * usual * slide
    factored = factor(data, at.jacobians, lambda J: rho * (1 - J) / (J + damping), shift)

    def solve(rhs: Pair) -> Pair:
        a, c = rhs
        dx, dy = factored(c, a)
        miss = a - data.times(dx)
        if data.tables is None:
            return dx, apply(lambda J: rho / (J + damping), at.jacobians, miss)
        # The same, but that a sparse solve's dy is more accurate than its dx would make it.
        return dx, apply(lambda J: rho * J / (J + damping), at.jacobians, miss) - dy

    return solve


def balance(point: Point) -> jax.Array:
    """A rho that weighs s and y alike."""
    return (1 + largest(point.y)) / (1 + largest(point.x))


def target(data: Data, rtol: jax.Array) -> jax.Array:
    """The `distance` at which the steps stop: well within the tolerance, or a few roundings."""
    return jnp.maximum(rtol / 100, 4 * data.eps)


class _Attempt(NamedTuple):
    x: jax.Array
    at: Split
    best: Point
    least: jax.Array


def finish(
    data: Data,
    start: Point,
    rho: jax.Array,
    rtol: jax.Array,
    limit: jax.Array,
    overlap: chex.Numeric = 0,
) -> tuple[Point, jax.Array]:
    """The best point of at most `limit` full steps, and the steps taken.

    The residuals may rise on the way. If they never fall to half of the start's, that is returned.
    Its `overlap` sᵀy counts as one of them.
    """
    enough, bound = target(data, rtol), _TRUSTED * (1 + largest(*start))
    allowed = scales.near(data, start, rtol)

    def advance(last: _Attempt, _: loop.Round) -> tuple[_Attempt, jax.Array]:
        x, (s, y, _jacobians) = last.x, last.at
        dx, dv = solver(data, last.at, rho)(data.residuals(Point(x, s / rho, y)))
        at = data.product.split(s - y - dv)
        point = Point(x - dx, at.s / rho, at.y)
        error = distance(data, point, allowed)
        better = (error < last.least) & (largest(*point) < bound)
        best, least = tree.where(better, (point, error), (last.best, last.least))
        at_floor = ~better & (least < 100 * data.eps)
        return _Attempt(point.x, at, best, least), (error > enough) & ~at_floor

    at = data.product.split(rho * start.s - start.y)
    first = _Attempt(start.x, at, start, jnp.maximum(distance(data, start, allowed), overlap) / 2)
    end, steps = loop.run(
        advance, first, max_iter=limit, drain=False, cpu_width=cpu_width(data), scratch=data.scratch
    )
    return end.best, steps
