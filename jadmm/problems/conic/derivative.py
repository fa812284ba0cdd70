"""The equation through which a cone program's answer is differentiated."""

import chex
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import Equation, Report
from jadmm.driver.equation import batched_like
from jadmm.implicit.linear import Vouched, accepted_residual
from jadmm.implicit.refinement import refined
from jadmm.linalg import tree
from jadmm.linalg.systems import Pair
from jadmm.problems.conic import newton
from jadmm.problems.conic.certificate import distance
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.frame import Frame
from jadmm.problems.conic.projection import Split
from jadmm.transforms.batching import only_if

_REFINEMENTS = 40
# A derivative whose relative error may be above this is NaN.
_WORST_ERROR = 0.01
# A long move along a weak direction leaves a residual of up to this many of its own roundings.
_ROUNDINGS = 32
# A move this many times its target has found such a direction.
_LONG = 16


def gradient(data: Data, frame: Frame | None, mu: jax.Array | None, w: Pair) -> tuple[Pair, Report]:
    """That of the augmented Lagrangian in w = (x, y), and the answer there. mu smooths it.

    Being a gradient, it has a symmetric Jacobian at every point, as second derivatives need.
    """
    (x, y), product = w, data.product
    if frame is None:
        image = data.image(x)
    else:  # The frame is applied to vectors, so that a batch still shares its matrices.
        image = frame.of_rows(product, data.times(x * frame.columns))
        image -= frame.of_rows(product, data.b)
    v = -(y + image)
    s = product.nearest(v, mu)
    point = Point(x, s, s - v) if frame is None else frame.outward(product, Point(x, s, s - v))
    slope = data.stationarity(point.x, point.y)
    slope *= 1 if frame is None else frame.columns / frame.cost
    return (slope, s - v - y), Report(*data.for_user(point), data.objective(point.x))


def equation(
    data: Data, frame: Frame | None, point: Point, usable: jax.Array, mu: jax.Array | None = None
) -> Equation:
    """The `gradient` is zero."""
    at = batched_like(usable, (point.x, point.y))
    return Equation(Partial(gradient, data, frame, mu), at, Partial(_solve, data, frame, mu, at))


class System:
    """That Jacobian in the unknowns of `newton.solver`, whose damped factor nearly inverts it."""

    def __init__(self, data: Data, at: Split):
        self.data, self.at, self.nearly = data, at, newton.solver(data, at, 1)

    def apply(self, move: Pair) -> Pair:
        data, (dx, dv) = self.data, move
        # A long move along a nearly flat face has a small dy, which ds − dv would round away.
        dy = data.product.apply(lambda slope: slope - 1, self.at.jacobians, dv)
        return data.times(dx) + dv + dy, data.bent(dx) + data.A.T @ dy

    def solve(self, target: Pair, floor: chex.Numeric) -> tuple[Pair, jax.Array]:
        """The refined answer, and the norm of its residual."""
        return refined(self.apply, self.nearly, target, floor=floor, rate=0.9, limit=_REFINEMENTS)

    def is_ill_conditioned(self, target: Pair, move: Pair) -> jax.Array:
        """Whether the residual of `move` hides a large error, along a direction that is not null.

        A singular system has a least-squares answer, which would be wrong for one that is only
        nearly so. A curved cone squares the size of a weak direction, and so rounds it away in the
        system. The rows of A still show it.
        """
        data, residual = self.data, tree.sub(target, self.apply(move))
        weak = self.nearly(residual)
        # What refinement cannot recover of a vector is its part in the weak directions.
        weak = tree.sub(weak, self.solve(self.apply(weak), floor=0)[0])
        # A cone that presses ever so lightly still bends the direction, so all count alike.
        pressed = data.product.apply(
            lambda slope: jnp.sign(1 - slope), self.at.jacobians, data.times(weak[0])
        )
        is_felt = tree.norm(pressed) > data.digits.faint * tree.norm(weak)
        strength = tree.norm(self.apply(weak)) / tree.norm(weak)
        return is_felt & (tree.norm(residual) > _WORST_ERROR * strength * tree.norm(move))

    def is_unsettled(self, x: jax.Array, target: Pair, move: Pair) -> jax.Array:
        """Whether the point itself is still far off along a nearly flat face that `move` follows.

        Small residuals do not show that, and the face's curvature depends on the point.
        """
        weakest, point = newton.weakest_curvature(self.at), Point(x, self.at.s, self.at.y)
        is_flat = weakest < self.data.digits.half
        is_followed = tree.norm(move) > _LONG * tree.norm(target)
        return is_flat & is_followed & (distance(self.data, point) > _WORST_ERROR * weakest)


def _solve(
    given: Data, frame: Frame | None, mu: jax.Array | None, point: Pair, rhs: Pair
) -> Vouched:
    """Solve with that Jacobian. The answer is NaN if it is too ill-conditioned for the dtype."""
    target, floor = rhs[::-1], given.digits.faint

    def solved(_: Vouched) -> Vouched:
        data = given if frame is None else frame.program(given)
        system = System(data, data.product.split(-(point[1] + data.image(point[0])), mu))
        move, error = system.solve(target, floor)
        poor = error > floor + data.eps * tree.norm(move)
        hopeless = only_if(poor, lambda: system.is_ill_conditioned(target, move), poor)
        if data.product.cones.psd:
            hopeless |= system.is_unsettled(point[0], target, move)
        dx, dv = move
        answer = tree.where(hopeless, (jnp.nan, jnp.nan), (dx, -dv - data.times(dx)))
        # The residual is judged here, where the frame's rows have cancelled exactly. Vouching for
        # the NaN keeps a least-squares answer from taking its place.
        size, rounding = tree.norm(target), _ROUNDINGS * data.eps * tree.norm(move)
        allowed = jnp.clip(rounding, accepted_residual(size.dtype) * size, _WORST_ERROR * size)
        return Vouched(answer, hopeless | (error <= allowed))

    start, width = Vouched(rhs, jnp.asarray(False)), newton.cpu_width(given)
    return loop.when(True, solved, start, cpu_width=width, scratch=given.scratch)
