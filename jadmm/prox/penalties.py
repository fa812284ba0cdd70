"""Penalties that act on each entry."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.function import Function, check_entrywise, entrywise, non_negative


def soft_threshold(v: jax.Array, threshold: Any) -> jax.Array:
    """Move each entry towards zero by `threshold`, stopping at exactly zero."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - jnp.where(v < 0, -threshold, threshold))


def _weighted_magnitude(x: jax.Array, weight: jax.Array) -> jax.Array:
    # An infinite weight pins its entry at zero, where it costs nothing.
    return jnp.where(x == 0, 0, weight) * jnp.abs(x)


class L1(Function):
    """f(x) = Σ weightᵢ·|xᵢ|, where `weight` ≥ 0 broadcasts to x."""

    weight: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        return tree.total(entrywise(_weighted_magnitude, x, self.weight))

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(lambda v, w, step: soft_threshold(v, w * step), v, self.weight, step)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "weight")

    def valid(self) -> jax.Array:
        return non_negative(self.weight)


class ElasticNet(Function):
    """f(x) = l1·‖x‖₁ + (l2/2)·‖x‖², where `l1` ≥ 0 and `l2` ≥ 0 broadcast to x."""

    l1: Any = 1.0
    l2: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        def value(x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            return _weighted_magnitude(x, l1) + l2 / 2 * x**2

        return tree.total(entrywise(value, x, self.l1, self.l2))

    def prox(self, v: Any, step: Any) -> Any:
        def shrink(v: jax.Array, l1: jax.Array, l2: jax.Array, step: jax.Array) -> jax.Array:
            return soft_threshold(v, l1 * step) / (1 + l2 * step)

        return entrywise(shrink, v, self.l1, self.l2, step)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "l1", "l2")

    def valid(self) -> jax.Array:
        return non_negative(self.l1, self.l2)
