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
from jadmm.methods import lattice, multipliers
from jadmm.problems.qp import excess, interior
from jadmm.problems.qp.careful import Careful
from jadmm.problems.qp.certificate import FLOOR, Point, bounded, certify
from jadmm.problems.qp.data import Data, symmetric
from jadmm.problems.qp.factors import Pair
from jadmm.problems.qp.state import QPState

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
        (P, q, A, _, upper), eps, n = data, data.eps, len(x)
        size = power_of_two(jnp.abs(dot(x, matvec(P, x))) + jnp.abs(dot(q, x)))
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
            lower = lapack.cholesky(H * jnp.outer(d, d) + 4 * n**0.5 * eps * eye)
            factor = lapack.solve_triangular(lower, eye, lower=True).T
            P, rows = jnp.split(precise.matmul(jnp.vstack(matrices) * d[None], factor), [n])
            return (symmetric(precise.matmul(factor.T, d[:, None] * P)), rows), d[:, None] * factor

        first = P * jnp.outer(unit, unit) / size, jnp.vstack([A * unit[None], eye])
        (P, rows), factors = lax.scan(one_pass, loop.varying(first), length=_PASSES)
        A, T = jnp.split(rows, [len(A)])
        gain = 1 / power_of_two(jnp.linalg.norm(A, axis=1))
        factors = factors.at[0].multiply(unit[:, None])
        return cls(P, gain[:, None] * A, eps * matmul(T.T, T), factors, gain, size)

    def slope(self, data: Data, x: jax.Array, y: jax.Array) -> jax.Array:
        """The gradient in u of the Lagrangian at x and y."""
        terms, amounts = jnp.column_stack([data.P, data.A.T, data.q]), jnp.r_[x, y, 1]
        # Two floats hold the slope, since T magnifies the rounding of one.
        slope = precise.matvec(terms, amounts)
        slope = jnp.stack([slope, precise.matvec(terms, amounts, -slope)])
        slope, _ = lax.scan(lambda v, T: (_precisely(v, T), None), slope, self.factors)
        return slope.sum(0) / self.size

    def pose(self, data: Data, x: jax.Array) -> Data:
        """The damped problem in u, around x."""
        bounds = jnp.stack([data.lower, data.upper])
        room = jax.vmap(precise.matvec, (None, None, 0))(data.A, -x, jnp.nan_to_num(bounds))
        bounds = jnp.where(jnp.isinf(bounds), bounds, self.gain[None] * room)
        return Data(self.P + self.damping, self.slope(data, x, 0 * self.gain), self.A, *bounds)

    def move(self, u: jax.Array) -> jax.Array:
        """Tu."""
        return lax.scan(lambda u, T: (matvec(T, u), None), u, self.factors, reverse=True)[0]


class Rebased(Careful):
    """Rounds of the method of multipliers, each in a `Basis` around the last one's end."""

    burst, idle_limit = 48, 6
    pooling = Careful.pooling._replace(rare=True)

    def enter(self, state: QPState, best: Point) -> Pair:
        x, _, y = self.scale(state)
        return x, y

    def advance(self, start: Pair, best: Point, turn: loop.Round) -> Advance:
        (x, y), data, units = start, self.scaled, self.units
        basis = Basis.around(data, x, y)
        local, y_unit = basis.pose(data, x), basis.gain * basis.size
        at = multipliers.begin(0 * x, local.clip(0 * y), y / y_unit, jnp.ones_like(y))
        at = turn.repeat(lambda at: multipliers.step(local, at), at)

        # A trace of the damping keeps the rounding in a null direction from passing for a slope.
        P, one = basis.P + data.eps**0.5 * basis.damping, jnp.ones_like(basis.size)
        error, change = excess.by_newton_step(local._replace(P=P), (P, one), at.x, at.y)
        reached = _objective(data, x) + basis.size * change
        x, y = _refined(data, basis, x + basis.move(at.x), at.y * y_unit)
        answer, cost = _rounded(data, x, y, reached)
        error, objective = basis.size * error + cost, _objective(data, answer)
        found = certify(self.data, answer * units.x, y * units.y, best.ceiling, self.options)
        # That floor allows for plain sums of n² terms, and these were precise.
        assert found.excess is not None
        found = found._replace(excess=found.excess._replace(floor=found.excess.floor / len(x) ** 2))
        measures = tree.scale(units.y[0] * units.z[0], (error, objective))
        return Advance((x, y), bounded(found, *measures))

    def adapt(
        self, state: Pair, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[Pair, jax.Array]:
        # Residuals that fail at their floor were given a tolerance that no basis can meet.
        return state, found.point.close | (found.hint.roundings > FLOOR)

    def leave(self, state: Pair, entered: QPState) -> QPState:
        return entered


def _refined(data: Data, basis: Basis, x: jax.Array, y: jax.Array) -> Pair:
    """Cancel what is left of the dual residual, since it is judged in the user's own variables."""
    active, bound = data.equal | (y != 0), _pressed(data, y)
    x, room = interior.pinned(data.A, active, bound, x), jnp.where(active, 0 * y, jnp.inf)
    held = Data(basis.P + basis.damping, basis.slope(data, x, y), basis.A, -room, room)
    u, change = interior.polished(held, 0 * x, 0 * y, 0 * y)
    x = interior.pinned(data.A, active, bound, x + basis.move(u))
    moved = y + change * basis.gain * basis.size
    return x, jnp.where(data.equal | (jnp.sign(moved) == jnp.sign(y)), moved, 0)


def _rounded(data: Data, x: jax.Array, y: jax.Array, reached: jax.Array) -> Pair:
    """x or a better rounding of it, and what its misses of the rows and of `reached` cost."""

    def miss(x: jax.Array) -> jax.Array:
        return precise.matvec(data.A, x, -_pressed(data, y))

    def cost(x: jax.Array) -> jax.Array:
        return dot(jnp.abs(y), jnp.abs(miss(x))) + jnp.abs(_objective(data, x) - reached)

    weights = jnp.where(y == 0, 0, power_of_two(jnp.abs(y)))
    both = jnp.stack([x, lattice.compensated(weights[:, None] * data.A, x, weights * miss(x))])
    costs = jax.vmap(cost)(both)
    needed = (costs[1] < costs[0] / 2) & (costs[0] > data.eps**0.55 * jnp.abs(reached))
    return tree.where(needed, (both[1], costs[1]), (x, costs[0]))


def _pressed(data: Data, y: jax.Array) -> jax.Array:
    return jnp.where(data.equal, data.upper, data.bound(y))


def _precisely(rows: jax.Array, T: jax.Array) -> jax.Array:
    return jax.vmap(precise.matvec, (None, 0))(T.T, rows)


def _objective(data: Data, x: jax.Array) -> jax.Array:
    return precise.matmul(precise.matvec(data.P, x, 2 * data.q), x) / 2
