"""The barrier problem of a cone program, whose derivatives `smoothing` gives to the exact answer.

Its conditions are those of optimality, but that s∘y = mu in the symmetric cones. So it is the same
Newton system with a smooth split in place of the projection (Chen and Harker 1993).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Equation
from jadmm.linalg import tree
from jadmm.problems.conic import derivative, newton
from jadmm.problems.conic.certificate import largest
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.frame import Frame

# A slack or a multiplier about doubles in a step, so this many cross the dtype's whole range.
_STEPS = 60
# A step is halved until the residual falls, down to this length.
_SHORTEST = 2.0**-16
# A point whose residual is over this share of mu, and over its rounding, is no minimiser.
_WORST_ERROR = 1e-2


class _Trial(NamedTuple):
    """x and v = s − y, and the norm of the residuals there."""

    x: jax.Array
    v: jax.Array
    error: jax.Array


def equation(
    data: Data, frame: Frame | None, solution: Point, usable: jax.Array, mu: jax.Array
) -> Equation:
    """The derivative's equation at the barrier problem's minimiser, which is NaN if it has none."""
    # A row that is no bound becomes 0 ≤ 1, since no multiplier is zero here.
    data = data.replace(A=data.A.scaled((~data.absent).astype(mu.dtype), jnp.ones_like(data.q)))
    fixed = lax.stop_gradient(data if frame is None else frame.program(data))
    mu = mu / fixed.cost
    return derivative.equation(data, frame, _minimiser(fixed, solution, usable, mu), usable, mu)


def _minimiser(data: Data, solution: Point, usable: jax.Array, mu: jax.Array) -> Point:
    def point(x: jax.Array, v: jax.Array) -> Point:
        return Point(x, *data.product.split(v, mu)[:2])

    def trial(x: jax.Array, v: jax.Array) -> _Trial:
        return _Trial(x, v, tree.norm(data.residuals(point(x, v))))

    def goal(at: _Trial, share: float) -> jax.Array:
        return share * jnp.minimum(mu, 1) + data.digits.faint * (1 + largest(at.x, at.v))

    def advance(last: _Trial, _: loop.Round) -> tuple[_Trial, jax.Array]:
        split = data.product.split(last.v, mu)
        residuals = data.residuals(Point(last.x, split.s, split.y))
        (dx, dv), _error = derivative.System(data, split).solve(residuals, last.error / 100)

        def halve(carry: tuple[_Trial, jax.Array]) -> tuple[_Trial, jax.Array]:
            length = carry[1]
            return trial(last.x - length * dx, last.v - length * dv), length / 2

        def is_too_long(carry: tuple[_Trial, jax.Array]) -> jax.Array:
            return ~(carry[0].error < last.error) & (carry[1] >= _SHORTEST)

        moved, _length = lax.while_loop(is_too_long, halve, loop.varying((last, jnp.ones_like(mu))))
        fell = moved.error < last.error
        return tree.where(fell, moved, last), fell & (moved.error > goal(moved, data.digits.half))

    first, width = trial(solution.x, solution.s - solution.y), newton.cpu_width(data)
    end, _ = loop.run(
        advance, first, usable, max_iter=_STEPS, drain=False, cpu_width=width, scratch=data.scratch
    )
    is_found = ~usable | (end.error <= goal(end, _WORST_ERROR))
    return tree.scale(jnp.where(is_found, 1, jnp.nan * mu), point(end.x, end.v))
