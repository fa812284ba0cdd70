"""The set S of entries that are free to move, their values, and a factor of G on them.

The factor is a W with WᵀW = (G on S)⁻¹, as in Goldfarb and Idnani (1983). An entry joins by one new
row of W, and leaves by one reflection. Unlike the inverse itself, W keeps half of its digits when
the set passes through nearly dependent columns.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.loop import inside
from jadmm.methods.active_set.hessians import Column, Hessian
from jadmm.methods.active_set.panel import Panel, by_blocks, room

# A Schur complement carries about this many roundings of the terms that make it.
_ROUNDINGS = 4


class Elimination(NamedTuple):
    """What column j is to the set.

    Attributes:
        u: (G on S)⁻¹ times the column. The set moves by −u as entry j grows by 1.
        curvature: That of the objective along this move, which is the Schur complement.
        independent: Whether that stands clear of its rounding.
    """

    u: jax.Array
    curvature: jax.Array
    independent: jax.Array


class Support(NamedTuple):
    """Each entry of S has a slot. On an empty slot x, `sign` and W are zero.

    Attributes:
        index: The entry in each slot.
        x: Its value.
        sign: The side of zero that it is on.
        kink: Its sign if the objective has a kink at zero, and 0 if it may pass through.
        outside: For each of the n entries, 1 if it has no slot and 0 if it has.
        vacant: From `count` on, the empty slots in the order in which to fill them.
        count: The size of S.
        top: One past the last slot that has been used.
        W: The factor.
        memory: What the Hessian remembers of the set.
    """

    index: jax.Array
    x: jax.Array
    sign: jax.Array
    kink: jax.Array
    outside: jax.Array
    vacant: jax.Array
    count: jax.Array
    top: jax.Array
    W: Panel
    memory: Panel | None

    @classmethod
    def empty(cls, hessian: Hessian, size: int) -> Self:
        """With room for at least `size` entries."""
        slots, n, dtype = room(size), hessian.c.shape[-1], hessian.c.dtype
        return cls._around(Panel.zeros(slots, slots, dtype), hessian.memory(slots), n)

    @classmethod
    def _around(cls, W: Panel, memory: Panel | None, n: int) -> Self:
        slots, dtype = len(W.rows), W.rows.dtype
        zeros = jnp.zeros(slots, dtype)
        return cls(
            index=jnp.zeros(slots, jnp.int32),
            x=zeros,
            sign=zeros,
            kink=zeros,
            outside=jnp.ones(n, dtype),
            vacant=lax.iota(jnp.int32, slots),
            count=jnp.int32(0),
            top=jnp.int32(0),
            W=W,
            memory=memory,
        )

    def emptied(self) -> Self:
        """`empty`, at a cost that follows what was used."""
        return self._around(self.W.cleared(self.top), self.memory, len(self.outside))

    def on_slots(self, vector: jax.Array) -> jax.Array:
        """A vector's entries on the slots. Those on empty slots mean nothing."""

        def block(start: jax.Array, length: int) -> jax.Array:
            return inside.gather(vector, inside.window(self.index, (start,), (length,)))

        return by_blocks(block, self.top, self.x)

    def spread(self, values: jax.Array) -> jax.Array:
        """The vector of n entries that has the slots' values on S, and zeros elsewhere."""

        def write(slot: jax.Array, vector: jax.Array) -> jax.Array:
            j = inside.get(self.index, slot)
            return inside.put(vector, inside.get(vector, j) + inside.get(values, slot), j)

        return inside.repeat(self.top, write, jnp.zeros_like(self.outside))

    def solve(self, rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """d = (G on S)⁻¹·rhs, and ⟨rhs, d⟩. On empty slots `rhs` may be any finite number."""
        half = self.W.times(rhs, self.top, self.top)
        return self.W.transposed_times(half, self.top, self.top), inside.dot(half, half)

    def eliminate(self, column: Column) -> Elimination:
        """Take from a column what the set's columns explain."""
        u, explained = self.solve(column.on_set)
        eps = jnp.finfo(u.dtype).eps
        rounding = _ROUNDINGS * eps * (column.diagonal + jnp.sqrt(inside.dot(u, u)))
        curvature = column.diagonal - explained
        return Elimination(u, jnp.maximum(curvature, rounding), curvature > rounding)

    def add(
        self,
        hessian: Hessian,
        j: jax.Array,
        column: Column,
        eliminated: Elimination,
        value: jax.Array,
        kink: jax.Array,
    ) -> Self:
        """Give a slot to entry j, whose column is independent and whose value is not zero."""
        slot = inside.get(self.vacant, self.count)
        top = jnp.maximum(self.top, slot + 1)
        own = lax.iota(jnp.int32, len(self.x)) == slot
        row = jnp.where(own, 1, -eliminated.u) * lax.rsqrt(eliminated.curvature)
        return self._replace(
            index=inside.put(self.index, j, slot),
            x=inside.put(self.x, value, slot),
            sign=inside.put(self.sign, jnp.sign(value), slot),
            kink=inside.put(self.kink, kink, slot),
            outside=inside.put(self.outside, 0, j),
            count=self.count + 1,
            top=top,
            W=self.W.with_row(slot, row, top),
            memory=hessian.remember(self.memory, slot, column),  # type: ignore[arg-type]
        )

    def drop(self, slot: jax.Array) -> Self:
        """Empty a slot. A reflection gathers its column of W into its own row, and both go."""
        w = inside.get(self.W.columns, slot)
        length, pivot = jnp.sqrt(inside.dot(w, w)), inside.get(w, slot)
        normal = inside.put(w, pivot + jnp.where(pivot < 0, -length, length), slot)
        along = self.W.transposed_times(normal, self.top, self.top)
        along /= length * (length + jnp.abs(pivot))
        return self._replace(
            x=inside.put(self.x, 0, slot),
            sign=inside.put(self.sign, 0, slot),
            kink=inside.put(self.kink, 0, slot),
            outside=inside.put(self.outside, 1, inside.get(self.index, slot)),
            vacant=inside.put(self.vacant, slot, self.count - 1),
            count=self.count - 1,
            W=self.W.deflated(slot, normal, along, self.top),
        )
