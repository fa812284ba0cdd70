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
        (f, g, A, table, x, z, image), eps = self, jnp.finfo(y.dtype).eps
        penalty, loss, value = f(x), g(z), self.value()
        size = jnp.abs(penalty) + jnp.abs(loss)
        slack = jnp.abs(value - penalty - loss - tree.vdot(y, image - z))

        def cost(terms: jax.Array) -> jax.Array:
            """What a rounding of terms of this norm does to the loss."""
            return blur_cost(g, z, eps * terms / len(z) ** 0.5)

        # Terms that cancel in Ax leave more rounding in the objective than the responses' own.
        terms = tree.norm(table.lengths * x)
        of_terms, of_data = jax.vmap(cost)(jnp.stack([terms, _ROUNDINGS * tree.norm(A(x))]))
        rounding = eps * tree.norm(y) * terms / len(z) ** 0.5 + jnp.maximum(of_terms - of_data, 0)
        excess = slack + self._gain(y, slope, size) + rounding

        # An optimum near zero is judged by the responses' rounding.
        floor = jnp.where(jnp.abs(value) <= _ROUNDINGS * of_data, _ROUNDINGS * of_data, 0)
        floor += _ROUNDINGS * eps * (size + tree.vdot(jnp.abs(y), jnp.abs(z)))
        return Estimate(value, excess, jnp.abs(value), floor)

    def _gain(self, y: jax.Array, slope: jax.Array, size: jax.Array) -> jax.Array:
        """About the most that ⟨s, x − x*⟩ can be."""
        (f, g, A, table, x, z, _), eps = self, jnp.finfo(y.dtype).eps
        slope, own = slope / table.lengths, tree.norm(table.lengths * x)
        parts, values = table.Vt(slope), table.values.ravel()
        rest = slope - table.Vt.adjoint(parts, x)
        span = jnp.maximum(tree.norm(z), size * reciprocal(tree.norm(y)))
        # Where the table does not resolve a direction, x's own size is all that is known.
        is_resolved = values > _ROUNDINGS * len(x) ** 0.5 * eps * table.norm
        by_loss = jnp.where(is_resolved, span / values, own)

        def gain(steepness: jax.Array, downhill: jax.Array, far: jax.Array) -> jax.Array:
            # Entries at zero are left there, as a blend of several directions might leave them.
            rise = f(x + far * jnp.where(x == 0, 0, downhill)) - f(x)
            by_penalty = jnp.where(rise > size, far * size / rise, far)
            return steepness * jnp.clip(own, by_penalty, far)

        def along(vector: jax.Array, part: jax.Array, far: jax.Array) -> jax.Array:
            steepness = tree.norm(part)
            downhill = -jnp.tensordot(vector, part * reciprocal(steepness), 0) / table.lengths
            return gain(steepness, downhill, far)

        gains = jax.vmap(along)(table.Vt.entries, parts, by_loss)
        leftover = tree.norm(rest)
        unseen = gain(leftover, -rest * reciprocal(leftover) / table.lengths, _FURTHEST * own)
        usual = tree.norm(gains) + unseen

        # A wild entry is most of its column's length, but resists nothing where its loss is flat.
        felt = table.felt_lengths(A, y)
        tamed = slope * table.lengths / felt
        steepness = tree.norm(tamed)
        downhill = -tamed * reciprocal(steepness) / felt
        past_wild = gain(steepness, downhill, span)
        if g.offers(Differentiable):  # A kink can block a line and leave a way round it.
            trifle = _TRIFLE * size
            move = A(downhill) * trifle * reciprocal(steepness)
            is_resisted = g(z + move) - g(z) - tree.vdot(y, move) >= trifle
            past_wild = jnp.where(is_resisted, 0, past_wild)
        return jnp.maximum(usual, past_wild)
