"""The lasso's penalty, with what an active-set method needs to know of its orthants."""

from typing import Self

import chex
import jax
import jax.numpy as jnp

from jadmm.linalg.select import take
from jadmm.prox.function import Function
from jadmm.pytree import static


class Penalty(Function):
    """g(x) = Σ l1ᵢ|xᵢ| + (l2ᵢ/2)xᵢ², on x ≥ 0 if `positive`.

    l1 = level·weights is kept in factors, as the weights are usually shared by a batch. Below, y is
    minus the gradient of everything but the first sum.
    """

    level: jax.Array
    weights: jax.Array
    l2: jax.Array | None
    positive: bool = static()

    @property
    def l1(self) -> jax.Array:
        # An infinite penalty stays finite here, so that it costs nothing at zero.
        return jnp.minimum(self.level * self.weights, jnp.finfo(self.weights.dtype).max ** 0.5)

    @property
    def kinked(self) -> chex.Numeric:
        """Which entries must stop at zero, rather than pass through it."""
        return self.positive or self.l1 > 0

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.ridge(x) * x / 2)

    def prox(self, v: jax.Array, step: chex.Numeric) -> jax.Array:
        x = self.shrink(v, self.l1 * step)
        return x if self.l2 is None else x / (1 + self.l2 * step)

    def ridge(self, x: jax.Array) -> jax.Array:
        """The gradient of the quadratic part."""
        return jnp.zeros_like(x) if self.l2 is None else self.l2 * x

    def pull(self, y: jax.Array, doubt: chex.Numeric = 0) -> jax.Array:
        """How hard y, give or take `doubt`, can pull an entry that is zero away from zero."""
        return jnp.maximum(y + doubt, 0) if self.positive else jnp.abs(y) + doubt

    def shortfall(self, y: jax.Array, doubt: chex.Numeric = 0) -> jax.Array:
        """The share by which each y, give or take `doubt`, must fall to be a subgradient."""
        pull = self.pull(y, doubt)
        return jnp.where(pull <= self.l1, 0, (pull - self.l1) / pull)

    def shrink(self, v: jax.Array, by: jax.Array) -> jax.Array:
        """The prox of the first sum, for thresholds `by`."""
        return jnp.maximum(v - by, 0) if self.positive else v - jnp.clip(v, -by, by)

    def descent(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The direction of steepest descent at x, which is zero exactly at the optimum."""
        l1 = self.l1
        return jnp.where(x > 0, y - l1, jnp.where(x < 0, y + l1, self.shrink(y, l1)))

    def on(self, index: jax.Array | None) -> Self:
        """The penalty on some entries, where padding is held at zero. ``None`` is all."""
        if index is None:
            return self
        l1 = jnp.where(index < len(self.weights), take(self.l1, index), jnp.inf)
        l2 = None if self.l2 is None else take(self.l2, index)
        return self.replace(level=jnp.ones_like(self.level), weights=l1, l2=l2)
