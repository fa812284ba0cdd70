"""The quick rounds, which finish nearly every instance whose `Metric` is definite.

A round takes ADMM steps on the rows alone to guess which are active, solves for those rows'
multipliers, and checks the result. It starts from the residuals of the last point, so a second
round also refines the first.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.loop.batching import if_anyone
from jadmm.methods import relaxed
from jadmm.problems.qp import excess
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.factors import ROUGH, Factors, Metric, Pair, solve_kkt
from jadmm.problems.qp.state import ADMM_AGE, QPState

# The rows of B have unit norm, so one rho suits most problems.
_FIRST_RHO, _LARGEST_RHO = 8.0, 1e4
# The steps of the first round from a warm start, whose active rows are nearly right.
_WARM_BURST = 12


class _Run(NamedTuple):
    x: jax.Array
    z: jax.Array
    y: jax.Array
    rho: jax.Array
    age: jax.Array


class Quick(Phase):
    """The rounds, with `room` rows in B, and with the metric of shared matrices in `common`.

    A private matrix is factored inside the pool, where the factors stay in cache. Few instances
    take a second round, so repeating that costs less than storing a batch of factors.
    """

    burst = 48

    def __init__(self, data: Data, options: Options, common: Metric | None, room: int):
        m, n = data.A.shape
        self.data, self.options, self.common, self.room = data, options, common, room
        block = min(room, n)
        scratch = block * block if common else block * (n + 2 * block) + n * (n + m)
        self.pooling = loop.Pooling(drain=loop.platform() != "cpu", scratch=scratch)

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        return self._suits() & (state.age < ADMM_AGE) & ~best.close

    def _suits(self) -> jax.Array:
        common = self.common
        return common.definite & (common.room == self.room) if common else jnp.asarray(True)

    def enter(self, state: QPState, best: Point) -> _Run:
        if self.common:
            make = functools.partial(Factors.of, self.common, self.data.A, self.room, spectral=True)
            self.factors = if_anyone(self._suits(), make, tree.zeros_like(jax.eval_shape(make)))
        return _Run(*state[:3], jnp.asarray(_FIRST_RHO, ROUGH), state.age)

    def advance(self, last: _Run, best: Point, turn: loop.Round) -> Advance:
        data = self.data.symmetrised()
        metric = self.common or Metric.of(data, shared=False)
        warm = (last.age == 0) & jnp.any(last.x != 0)
        steps = jnp.where(warm, jnp.minimum(turn.steps, _WARM_BURST), turn.steps)
        # The last step of a round is its solve.
        guessing = turn._replace(steps=steps - 1, burst=turn.burst - 1)

        def moved() -> tuple[jax.Array, jax.Array, jax.Array]:
            factors = self.factors if self.common else Factors.of(metric, data.A, self.room)
            return _round(data, self.options, metric, factors, last, guessing)

        unmoved = last.x, last.y, last.rho
        x, y, rho = moved() if self.common else if_anyone(metric.definite, moved, unmoved)
        found = certify(data, x, y, best.ceiling, self.options)
        found, sound = excess.vouched(found, data, metric)
        run = _Run(x, found.point.z, y, rho, jnp.minimum(last.age + steps, ADMM_AGE))
        return Advance(tree.where(sound, run, last), found, jnp.where(sound, steps, 0))

    def adapt(
        self, run: _Run, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Run, jax.Array]:
        # More rounds will not help a point that is close if the factor cannot vouch for it.
        assert found.excess is not None
        return run, (run.age < ADMM_AGE) & ~(found.point.close & (found.excess.value == jnp.inf))

    def leave(self, run: _Run, entered: QPState) -> QPState:
        return entered._replace(x=run.x, z=run.z, y=run.y, age=run.age)


def _round(
    data: Data, options: Options, metric: Metric, factors: Factors, last: _Run, turn: loop.Round
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next x, y and rho."""
    x, _, whole_y, rho, _ = last
    (_, scale, B, _, _), inverse, take = factors, metric.inverse, factors.take
    whole_Ax = data.D(x)
    # The multipliers that the weights stand for, with those of the rows that B leaves out.
    held = metric.weights * (whole_Ax - data.clip(whole_Ax))
    held += factors.put(whole_y, jnp.zeros_like(scale))
    # When bounds have moved, a warm y can be worse than none. The dual objective tells.
    Ax, y = take(whole_Ax), take(whole_y)
    gradient = rmatvec(data.P, x) + data.q + rmatvec(data.A, held)
    slope = matvec(inverse, gradient)
    pushed = rmatvec(data.A, factors.put(jnp.zeros_like(held), y))
    residual, bound = matvec(inverse, gradient + pushed), take(data.bound(whole_y))
    kept = dot(residual, residual) + 2 * dot(y, bound - Ax) < dot(slope, slope)
    start, residual = jnp.where(kept, y / scale, 0), jnp.where(kept, residual, slope)
    # Ax at the x that is stationary for that y, and the bounds as seen from there.
    Ax = scale * Ax - matvec(B, residual)
    lower, upper = scale * take(data.lower) - Ax, scale * take(data.upper) - Ax

    guess = _guess(factors.smoother(rho), (lower, upper), start, rho, options.relaxation, turn)
    side = jnp.where(take(data.equal), 0, jnp.sign(guess))
    active = take(data.equal) | (guess != 0)
    violation = -matvec(B, rmatvec(B, guess - start)) - jnp.where(guess > 0, upper, lower)
    violation = jnp.where(active, violation, 0)

    damping = data.eps**0.75
    on_rows = factors.on_rows(active, damping)
    move = on_rows(violation)
    flipped = side * (guess + move) < 0
    move = jnp.where(flipped, -guess, move)
    # The move must raise the dual objective, and not be one that only the damping kept finite.
    bent = rmatvec(B, move)
    curvature = dot(bent, bent)
    helps = (dot(move, violation) >= curvature / 2) & (curvature >= damping * dot(move, move))
    # x follows the move itself, of which a large y would keep no digits.
    move = jnp.where(helps, move, 0)
    end, change = guess + move, guess - start + move
    bent = rmatvec(B, change)
    # The flatter the dual objective is along the round's move, the larger the rho that suits it.
    flatness = jnp.sqrt(dot(change, change) / dot(bent, bent)).astype(ROUGH)
    wanted = jnp.where(flatness > 0, jnp.minimum(_FIRST_RHO * flatness, _LARGEST_RHO), rho)
    rho = jnp.clip(wanted, rho / 2, 8 * rho)
    dx = -rmatvec(inverse, residual + bent)
    point = x + dx, held + factors.put(jnp.zeros_like(held), end * scale)

    def refine(at: Pair) -> Pair:
        rhs = data.stationarity(*at), data.D(at[0]) - data.pressed(point[1])
        return tree.sub(at, solve_kkt(metric, factors, data.A, on_rows, rhs))

    def refined() -> Pair:
        """The weights cost the equalities some digits, which further solves recover."""
        x, y = point[0], point[1] + metric.weights * data.D(dx)
        new_x, new_y = loop.repeat(1 if factors.chosen is None else 2, refine, (x, y))
        new_y = jnp.where(data.equal | (y * new_y > 0), new_y, 0)
        return tree.where(weighted & helps & ~flipped.any(), (new_x, new_y), (x, y))

    weighted = jnp.any(metric.weights > 0)
    return *if_anyone(weighted, refined, point), rho


def _guess(
    smoother: Callable[[jax.Array], jax.Array],
    bounds: tuple[jax.Array, jax.Array],
    y: jax.Array,
    rho: jax.Array,
    relaxation: jax.Array,
    turn: loop.Round,
) -> jax.Array:
    """The multipliers y' after some ADMM steps from y, in the variable w = z + (y' − y)/rho."""
    (lower, upper), u, relaxation = tree.cast((bounds, y / rho, relaxation), ROUGH)

    def step(w: jax.Array) -> jax.Array:
        return relaxed.condensed_step(
            smoother, lambda w: jnp.clip(w + u, lower, upper), w, relaxation
        )

    short = jnp.minimum(turn.steps, _WARM_BURST - 1)
    w = turn._replace(steps=short, burst=_WARM_BURST - 1).repeat(step, jnp.clip(0, lower, upper))
    rest = turn._replace(steps=turn.steps - short, burst=turn.burst - _WARM_BURST + 1)
    w = if_anyone(turn.live & (rest.steps > 0), lambda: rest.repeat(step, w), w) + u
    return (rho * (w - jnp.clip(w, lower, upper))).astype(y.dtype)
