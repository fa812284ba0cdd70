"""Sets that bound each entry."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.domains import Bounded, Cone
from jadmm.prox.function import as_point, check_entrywise, entrywise, spread


def clip(v: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """`jnp.clip`, whose derivative on a bound is that of the bound, not an average."""
    return jnp.where(v >= upper, upper, jnp.where(v <= lower, lower, v))


class Box(Bounded):
    """The set lower ≤ x ≤ upper. The bounds broadcast to x and may be infinite."""

    lower: Any
    upper: Any

    def nearest(self, x: Any) -> Any:
        return entrywise(clip, x, self.lower, self.upper)

    def nearest_dual(self, y: Any) -> Any:
        def allowed(y: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.where(jnp.where(y > 0, upper == jnp.inf, lower == -jnp.inf), 0, y)

        return entrywise(allowed, y, self.lower, self.upper)

    def argmin_tilted(self, y: Any) -> Any:
        def corner(y: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.where(y > 0, lower, jnp.where(y < 0, upper, clip(0 * y, lower, upper)))

        return entrywise(corner, y, self.lower, self.upper)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "lower", "upper")

    def valid(self) -> jax.Array:
        def nonempty(lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.all(lower <= upper) & jnp.all(lower < jnp.inf) & jnp.all(upper > -jnp.inf)

        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        count = max(len(lower), len(upper))
        pairs = zip(lower * (count // len(lower)), upper * (count // len(upper)), strict=True)
        return tree.every([nonempty(*as_point([*map(jnp.asarray, pair)])) for pair in pairs])


class NonNegative(Cone):
    """The set x ≥ 0."""

    def nearest(self, x: Any) -> Any:
        return entrywise(lambda x: jnp.where(x <= 0, 0, x), x)


class Point(Bounded):
    """The set that holds only b, which broadcasts to x."""

    b: Any = 0.0

    def nearest(self, x: Any) -> Any:
        return spread(self.b, x)

    def argmin_tilted(self, y: Any) -> Any:
        return spread(self.b, y)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "b")
