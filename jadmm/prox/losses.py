"""Losses that act on each entry."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import tree
from jadmm.prox.boxes import clip
from jadmm.prox.domains import Homogeneous, outside_dual
from jadmm.prox.function import (
    Function,
    as_point,
    check_entrywise,
    entrywise,
    like,
    non_negative,
)
from jadmm.prox.modulus import of_modulus
from jadmm.prox.numerics import nonzero, weighted, with_rule

# The first guess is within 1.3 of the root, from where six steps reach the last digit of float64.
_NEWTON_STEPS = 7


@of_modulus
class Huber(Function):
    """f(x) = Σ xᵢ²/2 up to |xᵢ| = delta, and delta·(|xᵢ|−delta/2) beyond. `delta` broadcasts."""

    delta: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        return tree.total(entrywise(lambda x, slope: slope * (x - slope / 2), x, self.gradient(x)))

    def prox(self, v: Any, step: Any) -> Any:
        def shrink(v: jax.Array, delta: jax.Array, step: jax.Array) -> jax.Array:
            inner = v / (1 + step)
            return jnp.where(jnp.abs(inner) < delta, inner, v - step * clip(inner, -delta, delta))

        return entrywise(shrink, v, self.delta, step)

    def gradient(self, x: Any) -> Any:
        """x, clipped to ±delta."""
        return entrywise(lambda x, delta: clip(x, -delta, delta), x, self.delta)

    def lipschitz(self, x: Any) -> jax.Array:
        """1."""
        return like(1, as_point(x))

    def conjugate(self, y: Any) -> jax.Array:
        """‖y‖²/2 where every |yᵢ| ≤ delta."""
        y = as_point(y)
        return tree.vdot(y, y) / 2 + outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return self.gradient(y)

    def curvature(self) -> float:
        return 1.0

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "delta")

    def valid(self) -> jax.Array:
        return non_negative(self.delta)


class Hinge(Function):
    """f(x) = Σ max(0, 1−xᵢ)."""

    def __call__(self, x: Any) -> jax.Array:
        return tree.total(entrywise(lambda x: jnp.where(x >= 1, 0, 1 - x), x))

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(lambda v, t: jnp.where(v > 1, v, jnp.where(v + t >= 1, 1, v + t)), v, step)

    def conjugate(self, y: Any) -> jax.Array:
        """Σ yᵢ where −1 ≤ y ≤ 0."""
        return tree.total(as_point(y)) + outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return entrywise(lambda y: clip(y, -1, 0), y)


class Pinball(Homogeneous):
    """f(x) = Σ weightᵢ·max(τ·xᵢ, (τ−1)·xᵢ), for a `quantile` τ in [0, 1]. Both broadcast to x.

    Of the residuals b − Ax, it is least where Ax is the τ-quantile of b.
    """

    quantile: Any
    weight: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        def value(x: jax.Array, tau: jax.Array, weight: jax.Array) -> jax.Array:
            return weighted(weight, jnp.where(x < 0, tau - 1, tau) * x)

        return tree.total(entrywise(value, x, self.quantile, self.weight))

    def prox(self, v: Any, step: Any) -> Any:
        def shrink(v: jax.Array, tau: jax.Array, weight: jax.Array, step: jax.Array) -> jax.Array:
            low, high = weighted(weight, step * (tau - 1)), weighted(weight, step * tau)
            return jnp.where((low < v) & (v < high), 0, v - jnp.where(v <= low, low, high))

        return entrywise(shrink, v, self.quantile, self.weight, step)

    def nearest_dual(self, y: Any) -> Any:
        def clipped(y: jax.Array, tau: jax.Array, weight: jax.Array) -> jax.Array:
            return clip(y, weighted(weight, tau - 1), weighted(weight, tau))

        return entrywise(clipped, y, self.quantile, self.weight)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "quantile", "weight")

    def valid(self) -> jax.Array:
        rest = jax.tree.map(lambda tau: 1 - jnp.asarray(tau), self.quantile)
        return non_negative(self.quantile, rest, self.weight)


class Logistic(Function):
    """f(x) = Σ log(1+exp(−xᵢ))."""

    def __call__(self, x: Any) -> jax.Array:
        return tree.total(entrywise(lambda x: jax.nn.softplus(-x), x))

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(_logistic_prox, v, step)

    def gradient(self, x: Any) -> Any:
        """−1/(1+exp(x))."""
        return entrywise(lambda x: -lax.logistic(-x), x)

    def lipschitz(self, x: Any) -> jax.Array:
        """1/4."""
        return like(0.25, as_point(x))

    def conjugate(self, y: Any) -> jax.Array:
        """Σ p·log p + (1−p)·log(1−p), where p = −y lies in [0, 1]."""

        def entropy(y: jax.Array) -> jax.Array:
            return -y * jnp.log(nonzero(-y)) + (1 + y) * jnp.log1p(jnp.where(y == -1, 0, y))

        return tree.total(entrywise(entropy, self.nearest_dual(y))) + outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return entrywise(lambda y: clip(y, -1, 0), y)

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        return self.gradient(entrywise(lambda v, t: _logistic_prox(v / t, 1 / t), v, step))

    def curvature(self) -> float:
        return 0.25


def _logistic_prox_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, (dv, dstep) = _logistic_prox(*primals), tangents
    tail = lax.logistic(-x)
    return x, (dv + tail * dstep) / (1 + primals[1] * tail * lax.logistic(x))


@with_rule(_logistic_prox_jvp)
def _logistic_prox(v: jax.Array, step: jax.Array) -> jax.Array:
    """The root of x − v − step/(1+exp(x)), by Newton's method.

    A reflection makes the root positive. The function is concave there, so from a lower bound the
    steps rise to the root and never pass it. The bound comes from 1/(1+exp(x)) ≥ exp(−x)/2 and
    from W(z) ≤ log(1+z) for Lambert's W.
    """
    reflected = v < -step / 2
    v = jnp.where(reflected, -v - step, v)
    level = jnp.log(step / 2)
    bound = jnp.where(level > v, level - jnp.log(jax.nn.softplus(level - v)), v)

    def newton(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        tail = lax.logistic(-x)
        return x - (x - v - step * tail) / (1 + step * tail * (1 - tail)), None

    x, _ = lax.scan(newton, jnp.maximum(bound, 0), length=_NEWTON_STEPS)
    return jnp.where(reflected, -x, x)
