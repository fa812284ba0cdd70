"""The equation through which a cone program's answer is differentiated."""

import jax
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import Equation, Report
from jadmm.driver.equation import batched_like
from jadmm.implicit.refinement import refined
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

        def apply(move: Pair) -> Pair:
            dx, dv = move
            ds = data.product.apply(lambda slope: slope, at, dv)
            return matvec(data.A, dx) + ds, data.bent(dx) + rmatvec(data.A, ds - dv)

        floor = data.eps**0.75
        (dx, dv), _ = refined(apply, solve, target, floor=floor, rate=0.9, limit=_REFINEMENTS)
        return dx, -dv - matvec(data.A, dx)

    return loop.when(True, direct, rhs, scratch=2 * n * (m + n))
