"""The equation through which a cone program's answer is differentiated."""

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import Equation, Report
from jadmm.driver.equation import batched_like
from jadmm.linalg import tree
from jadmm.linalg.products import matvec, rmatvec
from jadmm.problems.conic import newton
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.newton import Pair

_REFINEMENTS = 40


def equation(data: Data, point: Point, usable: jax.Array) -> Equation:
    """The gradient of the augmented Lagrangian in (x, y) is zero.

    Being a gradient, it has a symmetric Jacobian at every point, as second derivatives need.
    """

    def gradient(w: Pair) -> tuple[Pair, Report]:
        x, y = w
        v = -(y + data.image(x))
        s = data.product.nearest(v)
        report = Report(*data.for_user(Point(x, s, s - v)), data.objective(x))
        return (data.stationarity(x, s - v), s - v - y), report

    at = batched_like(usable, (point.x, point.y))
    return Equation(gradient, at, Partial(_solve, data, at))


def _solve(data: Data, point: Pair, rhs: Pair) -> Pair:
    """Solve with that Jacobian, by refining the answers of Newton's damped system."""
    m, n = data.A.shape

    def direct(rhs: Pair) -> Pair:
        at, target = data.product.split(-(point[1] + data.image(point[0]))), rhs[::-1]
        solve = newton.solver(data, at, 1)

        def refine(state: tuple[chex.ArrayTree, ...]) -> tuple[chex.ArrayTree, ...]:
            move, residual, error, _, steps = state
            dx, dv = move = tree.add(move, solve(residual))
            ds = data.product.apply(lambda slope: slope, at, dv)
            reached = matvec(data.A, dx) + ds, data.bent(dx) + rmatvec(data.A, ds - dv)
            residual = tree.sub(target, reached)
            return move, residual, tree.norm(residual), error, steps + 1

        def improving(state: tuple[chex.ArrayTree, ...]) -> jax.Array:
            _, _, error, before, steps = state
            going = (error > data.eps**0.75) & (error < 0.9 * before) & (steps < _REFINEMENTS)
            return (steps == 0) | going

        infinite = jnp.asarray(jnp.inf, data.q.dtype)
        start = (tree.zeros_like(rhs), target, infinite, infinite, jnp.int32(0))
        dx, dv = lax.while_loop(improving, refine, loop.varying(start))[0]
        return dx, -dv - matvec(data.A, dx)

    return loop.when(True, direct, rhs, scratch=2 * n * (m + n))
