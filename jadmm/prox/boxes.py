"""Sets that bound each entry."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.function import (
    Function,
    as_point,
    check_entrywise,
    entrywise,
    indicator,
    rounding,
)


def clip(v: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """`jnp.clip`, whose derivative on a bound is that of the bound, not an average."""
    return jnp.where(v >= upper, upper, jnp.where(v <= lower, lower, v))


class Box(Function):
    """The set lower ≤ x ≤ upper. The bounds broadcast to x and may be infinite."""

    lower: Any
    upper: Any

    def __call__(self, x: Any) -> jax.Array:
        x = as_point(x)

        def inside(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            return _within_rounding(x, clip(x, lower, upper))

        return indicator(entrywise(inside, x, self.lower, self.upper), x)

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(clip, v, self.lower, self.upper)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "lower", "upper")

    def valid(self) -> jax.Array:
        def nonempty(lower: jax.Array, upper: jax.Array) -> jax.Array:
            return jnp.all(lower <= upper) & jnp.all(lower < jnp.inf) & jnp.all(upper > -jnp.inf)

        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        count = max(len(lower), len(upper))
        pairs = zip(lower * (count // len(lower)), upper * (count // len(upper)), strict=True)
        return tree.every([nonempty(*as_point([*map(jnp.asarray, pair)])) for pair in pairs])


class NonNegative(Function):
    """The set x ≥ 0."""

    def __call__(self, x: Any) -> jax.Array:
        return Box(0.0, jnp.inf)(x)

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(lambda v: jnp.where(v <= 0, 0, v), v)


def _within_rounding(x: jax.Array, nearest: jax.Array) -> jax.Array:
    return jnp.abs(x - nearest) <= rounding(x) * jnp.max(jnp.abs(x), initial=0)
