"""Mehrotra's interior-point method, and the solve on the rows that it finds active.

It needs no curvature, and takes about as many steps on every instance, so a pool stays in step.
The data are equilibrated. Each row has two sides, upper then lower, and an equality is an upper
side whose slack stays zero and whose multiplier is free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import lapack, tree
from jadmm.linalg.products import dot, matvec, rmatvec, sums_and_maxima
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.systems import penalised_factor, simple_rows

# How far a step goes towards the nearest boundary.
_FRACTION = 0.995
# The steps without progress after which an instance is left to the next phase.
_PATIENCE = 6
_REFINEMENTS = 3


class Estimate(NamedTuple):
    """Where the method ended.

    Attributes:
        side: For each row, 1 or −1 if it seems to press on its upper or lower bound, or else 0.
        error: The largest of the residuals and the mean product of slack and multiplier.
    """

    x: jax.Array
    y: jax.Array
    side: jax.Array
    error: jax.Array
    steps: jax.Array


class _Point(NamedTuple):
    x: jax.Array
    slack: jax.Array
    push: jax.Array  # The multipliers of the sides.


class _Run(NamedTuple):
    at: _Point
    residuals: tuple[jax.Array, jax.Array]
    error: jax.Array
    least: jax.Array
    idle: jax.Array
    steps: jax.Array
    going: jax.Array


class _Sides:
    """The problem as G·x + slack = bound."""

    def __init__(self, data: Data):
        bound = jnp.concatenate([data.upper, -data.lower])
        self.data, self.m = data, len(data.A)
        self.open = jnp.isfinite(bound) & jnp.tile(~data.equal, 2)
        self.used = self.open | jnp.pad(data.equal, (0, self.m))
        self.bound = jnp.where(self.used, bound, 0)
        self.count = jnp.maximum(jnp.sum(self.open.astype(bound.dtype)), 1)

    def image(self, x: jax.Array) -> jax.Array:
        Ax = matvec(self.data.A, x)
        return jnp.concatenate([Ax, -Ax])

    def net(self, push: jax.Array) -> jax.Array:
        return push[: self.m] - push[self.m :]

    def residuals(self, at: _Point) -> tuple[jax.Array, jax.Array]:
        primal = jnp.where(self.used, self.image(at.x) + at.slack - self.bound, 0)
        return self.data.stationarity(at.x, self.net(at.push)), primal

    def reach(self, at: _Point, move: _Point) -> jax.Array:
        """The share of a move at which a slack or a multiplier meets zero."""
        rate = jnp.maximum(-move.slack / at.slack, -move.push / at.push)
        return 1 / sums_and_maxima((), (jnp.where(self.open, rate, 0),))[1][0]

    def step(self, run: _Run) -> _Point:
        (data, (dual, primal)), at = (self.data, run.residuals), run.at
        push = jnp.where(self.open, at.push, 1)
        weights = jnp.where(self.used, 1 / (at.slack / push + _softness(data)), 0)
        rho = weights[: self.m] + weights[self.m :]
        factor = penalised_factor(data.P, data.A, rho, _softness(data))

        def newton(surplus: jax.Array) -> _Point:
            """The move that removes the residuals, and `surplus` from each product."""
            miss = primal - surplus / push
            dx = -lapack.cholesky_solve(factor, dual + rmatvec(data.A, self.net(weights * miss)))
            dpush = weights * (self.image(dx) + miss)
            return _Point(dx, -(surplus + at.slack * dpush) / push, dpush)

        products = at.slack * at.push
        bold = newton(products)
        trial = _moved(at, bold, jnp.minimum(self.reach(at, bold), 1))
        total, left = dot(at.slack, at.push), dot(trial.slack, trial.push)
        target = jnp.minimum(left / total, 1) ** 3 * total / self.count
        move = newton(jnp.where(self.open, products + bold.slack * bold.push - target, 0))
        moved = _moved(at, move, jnp.minimum(_FRACTION * self.reach(at, move), 1))
        # The first step only finds the sizes of the answer, to start from well inside.
        return tree.where(run.steps == 0, self.inside(_moved(at, bold, 1)), moved)

    def inside(self, at: _Point) -> _Point:
        slack = jnp.where(self.open, jnp.maximum(jnp.abs(at.slack), 1), 0)
        push = jnp.where(self.open, jnp.maximum(jnp.abs(at.push), 1 / slack), at.push)
        return _Point(at.x, slack, push)

    def advance(self, run: _Run) -> _Run:
        at, eps = self.step(run), self.data.eps
        dual, primal = residuals = self.residuals(at)
        smaller, larger = jnp.minimum(at.slack, at.push), jnp.maximum(at.slack, at.push)
        (total,), (violation, doubt, closeness) = sums_and_maxima(
            (at.slack * at.push,),
            (
                jnp.abs(primal) / (1 + jnp.abs(self.bound)),
                jnp.where(self.open, smaller, 0),
                jnp.where(self.open, 1 / larger, 0),
            ),
        )
        residual = jnp.maximum(violation, jnp.max(jnp.abs(dual)))
        error = jnp.maximum(residual, total / self.count)
        # The active rows are plain once every side is decided by more than what is still wrong.
        plain = (jnp.maximum(residual, doubt) * closeness < 0.1) & (error < 1e-3)
        idle = jnp.where(error < 0.9 * run.least, 0, run.idle + 1)
        going = ~plain & (error > eps**0.8) & (idle < _PATIENCE)
        least = jnp.where(idle == 0, error, run.least)
        new = _Run(at, residuals, error, least, idle, run.steps + 1, going)
        failed = run._replace(steps=new.steps, going=jnp.asarray(False))
        return tree.where(jnp.isfinite(error), new, failed)


def estimate(data: Data, limit: jax.Array) -> Estimate:
    """Take at most `limit` steps from a cold start."""
    sides, infinite = _Sides(data), jnp.full_like(data.q[0], jnp.inf)
    at = sides.inside(_Point(jnp.zeros_like(data.q), sides.bound, jnp.zeros_like(sides.bound)))
    zero = jnp.int32(0)
    start = _Run(at, sides.residuals(at), infinite, infinite, zero, zero, jnp.asarray(True))
    end = lax.while_loop(
        lambda run: run.going & (run.steps < limit), sides.advance, loop.varying(start)
    )
    x, slack, push = end.at
    side = sides.net((sides.open & (push > slack)).astype(x.dtype))
    return Estimate(x, sides.net(push), side, end.error, end.steps)


def polished(data: Data, x: jax.Array, y: jax.Array, side: jax.Array) -> tuple[jax.Array, ...]:
    """The x and y near those given that are optimal if the rows on a `side` are the active ones."""
    active = data.equal | (side != 0)
    bound = data.pressed(side)
    rho = jnp.where(active, x.dtype.type(1 / _softness(data)), 0)
    factor = penalised_factor(data.P, data.A, rho, _softness(data))

    def refine(at: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, y = at
        y = y + rho * (data.D(x) - bound)
        dx = -lapack.cholesky_solve(factor, data.stationarity(x, y))
        return x + dx, y + rho * data.D(dx)

    x, y = loop.repeat(_REFINEMENTS, refine, (x, jnp.where(active, y, 0)))
    return pinned(data.A, active, bound, x), jnp.where(y * side < 0, 0, y)


def pinned(A: jax.Array, active: jax.Array, bound: jax.Array, x: jax.Array) -> jax.Array:
    """x exactly on its active simple bounds, which matters when one is zero."""
    pins = (active & simple_rows(A)).astype(x.dtype)
    squares = rmatvec(A * A, pins)
    return jnp.where(squares > 0, rmatvec(A, pins * bound) / squares, x)


def _softness(data: Data) -> float:
    """The proximal weight on x and y, which keeps half the digits of a system that is singular."""
    return data.eps**0.5


def _moved(at: _Point, move: _Point, share: jax.Array | float) -> _Point:
    return tree.add(at, tree.scale(share, move))
