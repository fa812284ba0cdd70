"""A change of units that maps each cone onto itself.

Equilibration gives all the rows of a cone one scale. But ‖x‖² ≤ t holds as (1 + t, 1 − t, 2x) in a
second-order cone, and eˣ ≤ t as (x, 1, t) in an exponential one, whose rows grow apart with t. Each
cone has maps of its own that bring them together again:

    second-order    s₀ + s₁ and s₀ − s₁ times a² and b², and the other rows times ab
    semidefinite    entry (i, j) times dᵢ·dⱼ
    exponential     (x − θy, y, z·e^−θ)
    power           (a·x, b·y, aᵖ·b¹⁻ᵖ·z), for the exponent p

So a frame scales every row, and *turns* the first two of a second-order or an exponential cone.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.linalg.matrices import Matrix
from jadmm.linalg.sparse.segments import gather
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.projection import Product


class Frame(NamedTuple):
    """The program in x/columns, with its rows turned and then multiplied, and its cost divided.

    Attributes:
        turn: On both rows of a pair: log(a/b) of a second-order cone, or θ of an exponential one.
    """

    columns: jax.Array
    rows: jax.Array
    turn: jax.Array
    cost: jax.Array

    @classmethod
    def identity(cls, data: Data) -> Self:
        rows = jnp.ones_like(data.b)
        return cls(jnp.ones_like(data.q), rows, jnp.zeros_like(rows), jnp.ones_like(data.cost))

    @property
    def is_identity(self) -> jax.Array:
        scales = self.columns, self.rows, self.cost
        return tree.every([self.turn == 0, *(scale == 1 for scale in scales)])

    def then(self, step: Self) -> Self:
        """This change, and a `step` that was chosen within it."""
        turn, cost = self.turn + step.turn, self.cost * step.cost
        return type(self)(self.columns * step.columns, self.rows * step.rows, turn, cost)

    def of_rows(self, product: Product, v: jax.Array) -> jax.Array:
        """A vector such as s or b, in the frame."""
        return self.rows * _turned(product, self.turn, v)

    def inward(self, product: Product, point: Point) -> Point:
        """A point, in the frame."""
        y = _turned(product, -self.turn, point.y, transposed=True) / (self.rows * self.cost)
        return Point(point.x / self.columns, self.of_rows(product, point.s), y)

    def outward(self, product: Product, point: Point) -> Point:
        """The inverse of `inward`."""
        s = _turned(product, -self.turn, point.s / self.rows)
        y = _turned(product, self.turn, point.y * self.rows * self.cost, transposed=True)
        return Point(point.x * self.columns, s, y)

    def program(self, data: Data) -> Data:
        """The data, in the frame. Its `units` leave out the turn, so `for_user` is not for it."""
        d, ones = self.columns, jnp.ones_like(self.columns)
        e = jnp.where(data.absent, 1, self.rows)

        def times(factors: jax.Array, entries: jax.Array) -> jax.Array:
            return data.A.replace(entries=entries).scaled(factors, ones).entries

        turned = _mixed(data.product, self.turn, data.A.entries, partners(data).entries, times)
        x, s, y = data.units
        return data.replace(
            P=data.P and data.P.scaled(d, d),
            weight=data.weight / self.cost,
            q=data.q * d / self.cost,
            A=data.A.replace(entries=turned).scaled(e, d),
            b=e * _turned(data.product, self.turn, data.b),
            units=Point(x * d, s / e, y * e * self.cost),
            cost=data.cost * self.cost,
        )


def partners(data: Data) -> Matrix:
    """A, with the two rows of each pair exchanged."""
    places = data.product.partners if data.tables is None else data.tables.partners
    return data.A.replace(entries=gather(data.A.entries, places))


def _turned(product: Product, turn: jax.Array, v: jax.Array, transposed: bool = False) -> jax.Array:
    return _mixed(product, turn, v, gather(v, product.partners), jnp.multiply, transposed)


def _mixed(
    product: Product,
    turn: jax.Array,
    own: jax.Array,
    other: jax.Array,
    times: Callable[[jax.Array, jax.Array], jax.Array],
    transposed: bool = False,
) -> jax.Array:
    """Each row after the turn, from itself and its partner. `times` scales rows."""
    is_boosted = product.is_row_of("second_order", 0) | product.is_row_of("second_order", 1)
    is_sheared = product.is_row_of("exponential", int(transposed))
    size = jnp.where(is_boosted, jnp.abs(turn), 0)
    # In s₀ + s₁ the large terms cancel exactly, so it is formed before anything multiplies it.
    pair = times(jnp.asarray(is_boosted, turn.dtype), own) + times(jnp.sign(turn), other)
    gain = jnp.where(is_sheared, -jnp.abs(turn), jnp.sinh(size))
    return times(jnp.exp(-size), own) + times(gain, pair)
