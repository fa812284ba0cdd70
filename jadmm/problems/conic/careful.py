"""The careful rounds: the method of multipliers, which converges from anywhere or finds a ray."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.driver.certificate import coarsest
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import dot, everywhere
from jadmm.methods.base import multipliers
from jadmm.methods.base.multipliers import Iterate
from jadmm.problems.conic import excess, newton, reframe, scales
from jadmm.problems.conic.certificate import Answer, largest, ray_slack, relative_tolerance
from jadmm.problems.conic.data import FAR, Data, Point
from jadmm.problems.conic.frame import Frame
from jadmm.problems.conic.rays import Search
from jadmm.problems.conic.state import Run

_SUBPROBLEM_STEPS = 33
# Most programs that get here are solved, or show a ray, in the first of these counts of rounds. A
# later frame gets the second, which lets the point move by some decades.
_FIRST_ROUNDS, _LATER_ROUNDS = 8, 4
# The method converges only once the frame stays put.
_MOST_CHANGES = 16
# In a moved frame, four roundings of the gap's terms must fit within the promise.
_WIDEST_FLOOR = scales.ROUNDINGS / 4


class _Model(NamedTuple):
    """The program as a `multipliers.Model`, where the projection rounds y by `blur`."""

    data: Data
    blur: jax.Array

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.data.stationarity(x, y)

    def bend(self, x: jax.Array, d: jax.Array) -> Callable[[jax.Array], jax.Array]:
        curvature = jnp.maximum(dot(d, self.data.bent(d)), 0)
        return lambda t: t * curvature

    def D(self, x: jax.Array) -> jax.Array:
        return self.data.times(x)

    def offset(self) -> jax.Array:
        return self.data.b

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.data.split(v, z, rho)

    def solve_hessian(self, at: Iterate, rhs: jax.Array) -> jax.Array:
        split = self.data.product.split(-(at.y + at.rho * at.z))
        solve = newton.factor(self.data, split.jacobians, lambda J: at.rho * (1 - J), at.sigma)
        return solve(rhs)[0]

    def rounding(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows, columns = self.data.terms(x, y)
        return self.data.eps * rows, self.data.eps * columns + self.blur


class _Round(NamedTuple):
    """The iterate and the search are in the `frame`. It has had `age` rounds and `changes`."""

    iterate: Iterate
    search: Search
    frame: Frame
    age: jax.Array
    changes: jax.Array


class Careful(Phase):
    """Rounds that each solve one subproblem, and try to finish from there."""

    burst = _SUBPROBLEM_STEPS + newton.STEPS
    idle_limit = 30
    is_fallback = True

    def __init__(self, data: Data, options: Options):
        self.data, self.options = data, options
        self.pooling = loop.Pooling(rare=True, cpu_width=1, scratch=data.scratch)

    def enter(self, run: Run, best: Answer) -> _Round:
        # Where there is no solution, ADMM has run so far off that rounding would hide the ray.
        near = largest(run.point.x, run.point.y) < FAR
        point = tree.where(near, run.point, tree.zeros_like(run.point))
        zero = jnp.int32(0)
        return _Round(_begin(point), Search.start(*run.rays), Frame.identity(self.data), zero, zero)

    def advance(self, last: _Round, best: Answer, turn: loop.Round) -> Advance:
        data, had_ray = last.frame.program(self.data), last.search.has_ray
        allowed = jnp.where(turn.live, turn.steps, 0)
        target = data.replace(q=jnp.where(had_ray, 0, data.q))
        end, steps = _subproblem(target, last.iterate, jnp.minimum(allowed, _SUBPROBLEM_STEPS))
        point = _point_of(end)

        rtol = relative_tolerance(data, self.options)
        search = last.search.examined(data, point, (end.y_move, end.x_move), rtol)
        end = tree.where(search.has_ray & ~had_ray, _begin(tree.zeros_like(point)), end)

        limit = jnp.where(search.has_ray, 0, jnp.minimum(allowed - steps, newton.STEPS))
        point, more = newton.finish(data, point, newton.balance(point), rtol, limit)
        has_moved = last.changes > 0
        found = excess.checked(data, point, self.options, turn.live, is_far=has_moved)
        found = search.concluded(_framed(data, found, last.frame, has_moved, rtol))
        step = reframe.suited(data, _point_of(end))
        following = last._replace(iterate=end, search=search, age=last.age + 1)
        return Advance(following, found._replace(hint=step), steps + more)

    def adapt(
        self, last: _Round, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Round, jax.Array]:
        return last, ~_is_due(last, found.hint)

    def next_method(self, last: _Round, found: Certificate) -> tuple[_Round, jax.Array]:
        step = found.hint
        point = step.inward(self.data.product, _point_of(last.iterate))
        # The turn has rounded the point off its cones.
        s, y, _ = self.data.product.split(point.s - point.y)
        search = Search.start(*tree.zeros_like(last.search.rays[:2]))
        iterate, frame = _begin(Point(point.x, s, y)), last.frame.then(step)
        return _Round(iterate, search, frame, jnp.int32(0), last.changes + 1), _is_due(last, step)

    def leave(self, last: _Round, entered: Run) -> Run:
        rays = last.search.rays
        outward = functools.partial(last.frame.outward, self.data.product)
        x_ray, _, y_ray = outward(Point(rays.x, rays.y, rays.y))
        return entered._replace(point=outward(_point_of(last.iterate)), rays=(y_ray, x_ray))


def _is_due(last: _Round, step: Frame) -> jax.Array:
    """Whether to take that step to a new frame. It would spoil a ray that is being proved."""
    search = last.search
    is_proving = search.has_ray | search.rays.infeasible | search.rays.unbounded
    rounds = jnp.where(last.changes == 0, _FIRST_ROUNDS, _LATER_ROUNDS)
    is_ripe = (last.age >= rounds) & (last.changes < _MOST_CHANGES)
    return is_ripe & ~is_proving & (reframe.extent(step) > reframe.WORTH_A_CHANGE)


def _framed(
    data: Data, found: Certificate, frame: Frame, has_moved: jax.Array, rtol: jax.Array
) -> Certificate:
    """The certificate with its frame.

    A frame that follows the point says nothing of how far off the optimum is. So its absolute
    tolerances can excuse neither a gap nor a slope.
    """
    assert found.excess is not None
    x, _, y = found.point.point
    reach = data.terms(x, y)[1] + scales.column_spread(data, y)
    if data.P is not None:
        reach += jnp.sqrt(data.weight * jnp.abs(data.P.diagonal()))
    slopes = ~everywhere(jnp.abs(data.stationarity(x, y)) <= (rtol + data.eps) * reach)
    gap = found.errors[-1]
    cancels = gap.floor > _WIDEST_FLOOR * coarsest(rtol, rtol.dtype) * gap.size
    is_lost = has_moved & (slopes | cancels)
    excess = found.excess._replace(value=jnp.where(is_lost, jnp.inf, found.excess.value))
    return found._replace(point=found.point._replace(frame=frame), excess=excess)


def _begin(point: Point) -> Iterate:
    return multipliers.begin(point.x, -point.s, point.y, jnp.ones_like(point.x[0]))


def _point_of(at: Iterate) -> Point:
    return Point(at.x, -at.z, at.y)


def _subproblem(data: Data, at: Iterate, limit: jax.Array) -> tuple[Iterate, jax.Array]:
    """Newton steps until a subproblem is solved, and their number."""

    def curved_size(at: Iterate) -> jax.Array:
        cones = data.product.cones
        return largest(at.z[cones.zero + cones.nonnegative :])

    def slope(at: Iterate) -> jax.Array:
        return largest(data.stationarity(at.x, at.y) + at.sigma * at.x_move)

    def step(carry: tuple[Iterate, jax.Array]) -> tuple[Iterate, jax.Array]:
        last, steps = carry
        at = multipliers.step(_Model(data, data.eps * last.rho * curved_size(last)), last)
        # A long move of y may be a ray, and what is left of the gradient is a defect in its proof.
        move = largest(at.y_move)
        rough = (move > 1) & (slope(at) > ray_slack(data) * move / 10)
        gaining = last.solved | (slope(at) < 0.9 * slope(last))
        return at._replace(solved=at.solved & ~(rough & gaining)), steps + 1

    # A curved cone must add y to rho·z before it projects, so too large a rho rounds y away.
    most = data.eps**-0.33 * (1 + largest(at.y)) / (1 + curved_size(at))
    at = at._replace(rho=jnp.where(at.solved, jnp.minimum(at.rho, most), at.rho))
    return lax.while_loop(
        lambda carry: (carry[1] < limit) & ((carry[1] == 0) | ~carry[0].solved),
        step,
        loop.varying((at, jnp.int32(0))),
    )
