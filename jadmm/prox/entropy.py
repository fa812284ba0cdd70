"""The negative entropy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import tree
from jadmm.prox.domains import near, outside_dual
from jadmm.prox.function import (
    Function,
    as_point,
    check_entrywise,
    entries,
    entrywise,
    indicator,
    non_negative,
)
from jadmm.prox.numerics import nonzero, quotient, with_rule

# The first guess is within 1 of the root, from where six steps reach the last digit of float64.
_NEWTON_STEPS = 7


class Entropy(Function):
    """f(x) = Σ weightᵢ·xᵢ·log xᵢ on x ≥ 0, where `weight` ≥ 0 broadcasts to x."""

    weight: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        x, inside = as_point(x), self.nearest(x)
        terms = entrywise(lambda x, w: w * x * jnp.log(nonzero(x)), inside, self.weight)
        return tree.total(terms) + indicator(near(x, inside), x)

    def prox(self, v: Any, step: Any) -> Any:
        return entrywise(lambda v, w, step: _prox(v, w * step), v, self.weight, step)

    def nearest(self, x: Any) -> Any:
        return entrywise(lambda x: jnp.where(x < 0, 0, x), x)

    def argmin_tilted(self, y: Any) -> Any:
        """exp(−y/weight − 1)."""
        return entrywise(lambda y, w: jnp.exp(quotient(-y, w) - 1), y, self.weight)

    def modulus(self, x: Any) -> jax.Array:
        """0."""
        return jnp.zeros((), tree.dtype(as_point(x)))

    def conjugate(self, y: Any) -> jax.Array:
        """Σ weightᵢ·exp(yᵢ/weightᵢ − 1)."""
        terms = entrywise(lambda y, w: w * jnp.exp(y / nonzero(w) * (w > 0) - 1), y, self.weight)
        return tree.total(terms) + outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return entrywise(lambda y, w: jnp.where((w == 0) & (y > 0), 0, y), y, self.weight)

    def curvature(self) -> jax.Array:
        return jnp.mean(entries(self.weight))

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "weight")

    def valid(self) -> jax.Array:
        return non_negative(self.weight)


def _prox_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, (dv, dt) = _prox(*primals), tangents
    return x, x / nonzero(x + primals[1]) * (dv - (1 + jnp.log(nonzero(x))) * dt)


@with_rule(_prox_jvp)
def _prox(v: jax.Array, t: jax.Array) -> jax.Array:
    """The root of x − v + t·(1 + log x), by Newton's method on u = log(x/t).

    The equation is then exp(u) + u = s, which is convex, so the steps fall to the root from above.
    """
    level, huge = 1 + jnp.log(nonzero(t)), jnp.finfo(v.dtype).max / 4
    s = jnp.clip(v / nonzero(t) - level, -huge, huge)

    def newton(u: jax.Array, _: None) -> tuple[jax.Array, None]:
        return u - (jnp.exp(u) + u - s) / (jnp.exp(u) + 1), None

    u, _ = lax.scan(newton, jnp.where(s > 1, jnp.log(s), s), length=_NEWTON_STEPS)
    x = jnp.where(s > 1, v - t * (level + u), jnp.exp(u + level - 1))
    return jnp.where(t == 0, jnp.maximum(v, 0), x)
