"""Penalties that act on each entry."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.boxes import clip
from jadmm.prox.domains import Homogeneous, outside_dual
from jadmm.prox.function import (
    Function,
    as_point,
    check_entrywise,
    entries,
    entrywise,
    like,
    non_negative,
)
from jadmm.prox.modulus import of_modulus
from jadmm.prox.numerics import nonzero, quotient, weighted


def soft_threshold(v: jax.Array, threshold: Any) -> jax.Array:
    """Move each entry towards zero by `threshold`, stopping at exactly zero."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - jnp.where(v < 0, -threshold, threshold))


@of_modulus
class L1(Homogeneous):
    """f(x) = Σ weightᵢ·|xᵢ|, where `weight` ≥ 0 broadcasts to x."""

    weight: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        return tree.total(entrywise(lambda x, w: weighted(w, jnp.abs(x)), x, self.weight))

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(lambda v, w, step: soft_threshold(v, w * step), v, self.weight, step)

    def nearest_dual(self, y: Any) -> Any:
        return entrywise(lambda y, w: clip(y, -w, w), y, self.weight)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "weight")

    def valid(self) -> jax.Array:
        return non_negative(self.weight)


@of_modulus
class ElasticNet(Function):
    """f(x) = l1·‖x‖₁ + (l2/2)·‖x‖², where `l1` ≥ 0 and `l2` ≥ 0 broadcast to x."""

    l1: Any = 1.0
    l2: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        def value(x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            return weighted(l1, jnp.abs(x)) + l2 / 2 * x**2

        return tree.total(entrywise(value, x, self.l1, self.l2))

    def prox(self, v: Any, step: Any) -> Any:
        def shrink(v: jax.Array, l1: jax.Array, l2: jax.Array, step: jax.Array) -> jax.Array:
            return soft_threshold(v, l1 * step) / (1 + l2 * step)

        return entrywise(shrink, v, self.l1, self.l2, step)

    def argmin_tilted(self, y: Any) -> Any:
        """argmin f(x) + ⟨y, x⟩."""
        return entrywise(
            lambda y, l1, l2: quotient(soft_threshold(-y, l1), l2), y, self.l1, self.l2
        )

    def modulus(self, x: Any) -> jax.Array:
        """The smallest `l2`."""
        return jnp.min(entries(like(self.l2, as_point(x))))

    def conjugate(self, y: Any) -> jax.Array:
        """Σ max(0, |yᵢ|−l1)²/(2·l2)."""

        def value(y: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            return jnp.where(l2 == 0, 0, soft_threshold(y, l1) ** 2 / (2 * nonzero(l2)))

        return tree.total(entrywise(value, y, self.l1, self.l2)) + outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return entrywise(
            lambda y, l1, l2: jnp.where(l2 == 0, clip(y, -l1, l1), y), y, self.l1, self.l2
        )

    def curvature(self) -> jax.Array:
        return jnp.mean(entries(self.l2))

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "l1", "l2")

    def valid(self) -> jax.Array:
        return non_negative(self.l1, self.l2)
