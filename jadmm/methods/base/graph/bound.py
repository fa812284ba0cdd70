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
from jadmm.linalg.power import probe
from jadmm.methods.base.excess import Estimate
from jadmm.methods.base.graph.table import Table
from jadmm.prox.function import Function
from jadmm.prox.numerics import reciprocal

# A prediction, or a singular value, is uncertain by this many roundings.
_ROUNDINGS = 4


class Answer(NamedTuple):
    """x, with the z that g's prox gave, the `image` Ax − c, and the norm of Ax."""

    f: Function
    g: Function
    table: Table
    x: jax.Array
    z: jax.Array
    image: jax.Array
    fitted: jax.Array

    def value(self) -> jax.Array:
        """The objective at x. Where g has a domain, that is left to the primal residual."""
        loss = self.g(self.image)
        return self.f(self.x) + jnp.where(jnp.isfinite(loss), loss, self.g(self.z))

    def estimate(self, y: jax.Array, slope: jax.Array) -> Estimate:
        """The bound, for this y and s."""
        (f, g, table, x, z, image, fitted), eps = self, jnp.finfo(y.dtype).eps
        penalty, loss, value = f(x), g(z), self.value()
        size = jnp.abs(penalty) + jnp.abs(loss)
        slack = jnp.abs(value - penalty - loss - tree.vdot(y, image - z))
        # Terms that cancel in Ax leave its rounding in the objective.
        rounding = eps * tree.norm(y) * tree.norm(table.lengths * x) / len(z) ** 0.5
        excess = slack + self._gain(y, slope, size) + rounding

        # An optimum near zero is judged by what the rounding of the responses costs.
        blur = _ROUNDINGS * eps * fitted / len(z) ** 0.5
        cost = jnp.nan_to_num(jnp.abs(g(z + blur * probe(z)) - loss), nan=0, posinf=0)
        floor = jnp.where(jnp.abs(value) <= _ROUNDINGS * cost, _ROUNDINGS * cost, 0)
        floor += _ROUNDINGS * eps * (size + tree.vdot(jnp.abs(y), jnp.abs(z)))
        return Estimate(value, excess, jnp.abs(value), floor)

    def _gain(self, y: jax.Array, slope: jax.Array, size: jax.Array) -> jax.Array:
        """About the most that ⟨s, x − x*⟩ can be."""
        (f, _, table, x, z, *_), eps = self, jnp.finfo(y.dtype).eps
        slope, own = slope / table.lengths, tree.norm(table.lengths * x)
        parts, values = table.Vt(slope), table.values.ravel()
        rest = slope - table.Vt.adjoint(parts, x)
        span = jnp.maximum(tree.norm(z), size * reciprocal(tree.norm(y)))
        # Where the table does not resolve a direction, x's own size is all that is known.
        is_resolved = values > _ROUNDINGS * len(x) ** 0.5 * eps * table.norm
        by_loss = jnp.where(is_resolved, span / values, own)

        def gain(vector: jax.Array, part: jax.Array, far: jax.Array) -> jax.Array:
            steepness = tree.norm(part)
            downhill = -jnp.tensordot(vector, part * reciprocal(steepness), 0) / table.lengths
            rise = f(x + far * downhill) - f(x)
            by_penalty = jnp.where(rise > size, far * size / rise, far)
            return steepness * jnp.clip(own, by_penalty, far)

        gains = jax.vmap(gain)(table.Vt.entries, parts, by_loss)
        return tree.norm(gains) + tree.norm(rest) * own
