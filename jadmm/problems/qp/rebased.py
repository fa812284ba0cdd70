"""The last phase: the QP posed afresh around a point, in a basis that leaves it well conditioned.

A Newton matrix squares the condition of the rows, so a table of raw data among them defeats the
other phases. With x = centre + Tu, the objective's curvature and the rows that bind are instead
about orthonormal. The products with the user's data are precise.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Advance, Certificate, Watch, positive_or_one
from jadmm.linalg import lapack, precise, tree
from jadmm.linalg.precise import power_of_two
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.methods import multipliers
from jadmm.problems.qp import excess, interior, rounding
from jadmm.problems.qp.careful import Careful
from jadmm.problems.qp.certificate import FLOOR, Point, bounded, certify
from jadmm.problems.qp.data import Data, symmetric
from jadmm.problems.qp.factors import Pair
from jadmm.problems.qp.state import REBASED_AGE, QPState

#: Past this many variables, a basis costs more than all the other phases together.
LARGEST = 1000
# Each pass spans a factor of about 1/√eps between the lengths of the basis.
_PASSES = 4


class Basis(NamedTuple):
    """The matrices of the problem in u, whose objective is the user's over `size`.

    Attributes:
        damping: A proximal term, which keeps a round from moving x by over 1/√eps times its size.
        factors: T is the product of these. Multiplying them out would round away the later ones.
        gain: The rows here are these times the user's.
    """

    P: jax.Array
    A: jax.Array
    damping: jax.Array
    factors: jax.Array
    gain: jax.Array
    size: jax.Array

    @classmethod
    def around(cls, data: Data, x: jax.Array, y: jax.Array) -> Self:
        """The basis that suits equilibrated data near x and its multipliers."""
        (P, _, A, _, upper), eps, n = data, data.eps, len(x)
        size = power_of_two(_size(data, x))
        terms = jnp.where(data.equal, matvec(jnp.abs(A), jnp.abs(x)) + jnp.abs(upper), 0)
        stiff, eye = jnp.where(terms > 0, 1 / terms, 0), jnp.eye(n, dtype=x.dtype)
        # Each variable's own size, or the move that the objective or an equality would notice.
        felt = jnp.abs(jnp.diagonal(P)) / size + rmatvec(A * A, stiff**2)
        unit = power_of_two(jnp.abs(x) + lax.rsqrt(positive_or_one(felt)))
        weights = jnp.maximum(jnp.abs(y) / size, stiff / (8 * eps))
        weights = jnp.concatenate([weights, jnp.full_like(x, eps**0.5)])

        def one_pass(matrices: Pair, _: None) -> tuple[Pair, jax.Array]:
            P, rows = matrices
            H = P + matmul(rows.T * weights[None], weights[:, None] * rows)
            d = 1 / power_of_two(jnp.sqrt(jnp.abs(jnp.diagonal(H))))
            factor = lapack.damped_factor(H * jnp.outer(d, d))[1].T
            P, rows = jnp.split(precise.matmul(jnp.vstack(matrices) * d[None], factor), [n])
            return (symmetric(precise.matmul(factor.T, d[:, None] * P)), rows), d[:, None] * factor

        first = P * jnp.outer(unit, unit) / size, jnp.vstack([A * unit[None], eye])
        (P, rows), factors = lax.scan(one_pass, loop.varying(first), length=_PASSES)
        A, T = jnp.split(rows, [len(A)])
        gain = 1 / power_of_two(jnp.linalg.norm(A, axis=1))
        factors = factors.at[0].multiply(unit[:, None])
        return cls(P, gain[:, None] * A, eps * matmul(T.T, T), factors, gain, size)

    def pose(self, data: Data, x: jax.Array, y: jax.Array, bounds: Pair) -> Data:
        """The damped problem in u around x, within `bounds`, and with y's pull in its cost."""
        terms, amounts = jnp.column_stack([data.P, data.A.T, data.q]), jnp.r_[x, y, 1]

        def part(found: jax.Array, _: None) -> Pair:
            rest = precise.matvec(terms, amounts, -found)
            return rest, rest

        # Two floats hold the slope, since T magnifies the rounding of one.
        slope = lax.scan(part, 0 * x, length=2)[1]
        slope, _ = lax.scan(lambda v, T: (_precisely(v, T), None), slope, self.factors)
        return Data(self.P + self.damping, slope.sum(0) / self.size, self.A, *bounds)

    def bounds(self, data: Data, x: jax.Array) -> Pair:
        """The user's bounds, as the rows here see them from x."""
        bounds = jnp.stack([data.lower, data.upper])
        room = jax.vmap(precise.matvec, (None, None, 0))(data.A, -x, jnp.nan_to_num(bounds))
        lower, upper = jnp.where(jnp.isinf(bounds), bounds, self.gain[None] * room)
        return lower, upper

    def move(self, u: jax.Array) -> jax.Array:
        """Tu."""
        return lax.scan(lambda u, T: (matvec(T, u), None), u, self.factors, reverse=True)[0]


class _Centre(NamedTuple):
    x: jax.Array
    y: jax.Array
    objective: jax.Array  # Infinite before the first round.


class Rebased(Careful):
    """Rounds of the method of multipliers, each in a `Basis` around the last one's end."""

    burst, settle, idle_limit = 48, 1, 6
    pooling = Careful.pooling._replace(rare=True)

    def enter(self, state: QPState, best: Point) -> _Centre:
        x, _, y = self.scale(state)
        # A resumed run has had its first round. The data may have changed, so measure it again.
        slope = precise.matvec(self.scaled.P, x, 2 * self.scaled.q)
        objective = precise.matmul(slope, x) / 2
        return _Centre(x, y, jnp.where(state.age == REBASED_AGE, objective, jnp.inf))

    def advance(self, start: _Centre, best: Point, turn: loop.Round) -> Advance:
        (x, y, before), data, units = start, self.scaled, self.units
        basis = Basis.around(data, x, y)
        local, y_unit = basis.pose(data, x, 0 * y, basis.bounds(data, x)), basis.gain * basis.size
        at = multipliers.begin(0 * x, local.clip(0 * y), y / y_unit, jnp.ones_like(y))
        at = turn.repeat(lambda at: multipliers.step(local, at), at)

        # A trace of the damping keeps the rounding in a null direction from passing for a slope.
        P, one = basis.P + data.eps**0.5 * basis.damping, jnp.ones_like(basis.size)
        error, change = excess.by_newton_step(local._replace(P=P), (P, one), at.x, at.y)
        x, y = _refined(data, basis, x + basis.move(at.x), at.y * y_unit)
        answer, objective, cost, centre = rounding.best(data, x, y, before + basis.size * change)
        found = certify(self.data, answer * units.x, y * units.y, best.ceiling, self.options)
        found = found._replace(proofs=self.faults.cases)
        # That floor allows for plain sums of n² terms, and these were precise.
        assert found.excess is not None
        found = found._replace(excess=found.excess._replace(floor=found.excess.floor / len(x) ** 2))
        measures = tree.scale(units.y[0] * units.z[0], (basis.size * error + cost, objective))
        steps = jnp.where(self.faults.none, turn.steps, 0)
        return Advance(_Centre(x, y, centre), bounded(found, *measures), steps)

    def adapt(
        self, state: _Centre, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Centre, jax.Array]:
        # Residuals that fail at their floor were given a tolerance that no basis can meet.
        return state, found.point.close | (found.hint.roundings > FLOOR)

    def leave(self, state: _Centre, entered: QPState) -> QPState:
        x, z, y = self.unscale(state.x, self.scaled.clip(self.scaled.D(state.x)), state.y)
        return entered._replace(x=x, z=z, y=y, age=jnp.full_like(entered.age, REBASED_AGE))


def _size(data: Data, x: jax.Array) -> jax.Array:
    """The objective's terms, plus one rounding of the cost of reaching a bound."""
    curvature = jnp.diagonal(data.P)
    reach = matvec(jnp.abs(data.A), jnp.where(curvature > 0, lax.rsqrt(curvature), 0))
    forced = jnp.max(jnp.where(reach > 0, data.clip(0 * reach) / reach, 0) ** 2)
    return jnp.abs(dot(x, matvec(data.P, x))) + jnp.abs(dot(data.q, x)) + data.eps * forced


def _refined(data: Data, basis: Basis, x: jax.Array, y: jax.Array) -> Pair:
    """Cancel what is left of the dual residual, since it is judged in the user's own variables."""
    active, bound = data.equal | (y != 0), data.pressed(y)
    x, room = interior.pinned(data.A, active, bound, x), jnp.where(active, 0 * y, jnp.inf)
    held = basis.pose(data, x, y, (-room, room))
    u, change = interior.polished(held, 0 * x, 0 * y, 0 * y)
    x = interior.pinned(data.A, active, bound, x + basis.move(u))
    moved = y + change * basis.gain * basis.size
    return x, jnp.where(data.equal | (jnp.sign(moved) == jnp.sign(y)), moved, 0)


def _precisely(rows: jax.Array, T: jax.Array) -> jax.Array:
    return jax.vmap(precise.matvec, (None, 0))(T.T, rows)
