"""A bound on how far f(x) + g(Ax − c) is above its optimum, which needs no curvature.

Take y ∈ ∂g(z), and let s be what is left of Aᵀy by a subgradient of f. Then the excess is at most

    g(Ax − c) − g(z) − ⟨y, Ax − c − z⟩ + ⟨s, x − x*⟩.

Only x* is unknown. Along a singular vector of the table, it is taken to be no further off than
would change the predictions by their own size, or raise f by the whole objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.linalg.maps import Dense
from jadmm.methods.base.excess import Estimate, blur_cost
from jadmm.methods.base.graph.table import Table
from jadmm.prox.function import Function
from jadmm.prox.numerics import reciprocal
from jadmm.prox.protocols import Differentiable

# A prediction, or a singular value, is uncertain by this many roundings.
_ROUNDINGS = 4
# A share of the objective that no tolerance minds, and that float32 still shows.
_TRIFLE = 1e-5
# Where the predictions do not change, the optimum is taken to be within this many times x's size.
_FURTHEST = 16
# A column has a wild entry if it is this many times longer than the loss feels it to be.
_WILD = 8


class Answer(NamedTuple):
    """x, with the z that g's prox gave and the `image` Ax − c."""

    f: Function
    g: Function
    A: Dense
    table: Table
    x: jax.Array
    z: jax.Array
    image: jax.Array

    def value(self) -> jax.Array:
        """The objective at x. Where g has a domain, that is left to the primal residual."""
        loss = self.g(self.image)
        return self.f(self.x) + jnp.where(jnp.isfinite(loss), loss, self.g(self.z))

    def estimate(self, y: jax.Array, slope: jax.Array) -> Estimate:
        """The bound, for this y and s."""
        (f, g, A, _, x, z, image), eps = self, jnp.finfo(y.dtype).eps
        penalty, loss, value = f(x), g(z), self.value()
        size = jnp.abs(penalty) + jnp.abs(loss)
        slack = jnp.abs(value - penalty - loss - tree.vdot(y, image - z))

        def cost(terms: jax.Array) -> jax.Array:
            """What a rounding of terms of this norm does to the loss."""
            return blur_cost(g, z, eps * terms / len(z) ** 0.5)

        # Terms that cancel in Ax leave more rounding in the objective than the responses' own.
        terms = self._length
        of_terms, of_data = jax.vmap(cost)(jnp.stack([terms, _ROUNDINGS * tree.norm(A(x))]))
        rounding = eps * tree.norm(y) * terms / len(z) ** 0.5 + jnp.maximum(of_terms - of_data, 0)
        excess = slack + self._gain(y, slope, size) + rounding

        # An optimum near zero is judged by the responses' rounding.
        floor = jnp.where(jnp.abs(value) <= _ROUNDINGS * of_data, _ROUNDINGS * of_data, 0)
        floor += _ROUNDINGS * eps * (size + tree.vdot(jnp.abs(y), jnp.abs(z)))
        return Estimate(value, excess, jnp.abs(value), floor)

    def _gain(self, y: jax.Array, slope: jax.Array, size: jax.Array) -> jax.Array:
        """About the most that ⟨s, x − x*⟩ can be."""
        table, x = self.table, self.x
        scaled = slope / table.lengths
        parts = table.Vt(scaled)
        rest = scaled - table.Vt.adjoint(parts, x)
        distances = self._distances(self._span(y, size))

        def along(vector: jax.Array, part: jax.Array, far: jax.Array) -> jax.Array:
            return self._downhill(jnp.tensordot(vector, part, 0), table.lengths, far, size)

        seen = tree.norm(jax.vmap(along)(table.Vt.entries, parts, distances))
        unseen = self._downhill(rest, table.lengths, _FURTHEST * self._length, size)
        return seen + unseen + self._past_wild(y, slope, jnp.max(distances), size)

    def _span(self, y: jax.Array, size: jax.Array) -> jax.Array:
        """The predictions' size, or the change in them that would use up the whole objective."""
        g, steepness = self.g, tree.norm(y)
        if g.offers(Differentiable):  # Near an exact fit, its slope says nothing of its scale.
            at_zero = g.gradient(self.image - self.A(self.x))  # type: ignore[attr-defined]
            steepness = jnp.maximum(steepness, jnp.nan_to_num(tree.norm(at_zero), posinf=0))
        return jnp.maximum(tree.norm(self.z), size * reciprocal(steepness))

    def _distances(self, span: jax.Array) -> jax.Array:
        """How far along each singular vector the predictions change by `span`."""
        values, eps = self.table.values.ravel(), jnp.finfo(span.dtype).eps
        least = _ROUNDINGS * len(self.x) ** 0.5 * eps * self.table.norm
        # A value lost in rounding stands for dependent columns, along which only x's own size is
        # known. Not so if others lead down to it, as with powers of a year.
        is_graded = jnp.any((least < values) & (values < eps**0.5 * self.table.norm))
        is_null = (values <= least) & ~is_graded
        return jnp.where(is_null, self._length, span / jnp.maximum(values, least))

    def _past_wild(
        self, y: jax.Array, slope: jax.Array, far: jax.Array, size: jax.Array
    ) -> jax.Array:
        """The gain in columns whose length is a wild entry's, if the loss is flat on its row."""
        g, z, felt = self.g, self.z, self.table.felt_lengths(self.A, y)
        scaled = jnp.where(_WILD * felt < self.table.lengths, slope / felt, 0)
        gain = self._downhill(scaled, felt, far, size)
        if not g.offers(Differentiable):  # A kink can block a line and leave a way round it.
            return gain
        trifle = _TRIFLE * size
        move = -self.A(scaled / felt) * trifle * reciprocal(tree.vdot(scaled, scaled))
        is_resisted = g(z + move) - g(z) - tree.vdot(y, move) >= trifle
        return jnp.where(is_resisted, 0, gain)

    def _downhill(
        self, slope: jax.Array, units: jax.Array, far: jax.Array, size: jax.Array
    ) -> jax.Array:
        """The gain from this slope in units·x, over a distance `far` unless f forbids so much."""
        f, x, steepness = self.f, self.x, tree.norm(slope)
        # Entries at zero are left there, as a blend of several directions might leave them.
        direction = jnp.where(x == 0, 0, -slope * reciprocal(steepness) / units)
        rise = f(x + far * direction) - f(x)
        by_penalty = jnp.where(rise > size, far * size / rise, far)
        return steepness * jnp.clip(self._length, by_penalty, far)

    @property
    def _length(self) -> jax.Array:
        return tree.norm(self.table.lengths * self.x)
