"""Sets that bound a norm or a sum, taken over all entries of the argument."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jadmm import loop
from jadmm.linalg import products, tree
from jadmm.prox.domains import Bounded, Cone, near
from jadmm.prox.function import (
    as_point,
    check_entrywise,
    check_scalar,
    indicator,
    like,
    non_negative,
    spread,
)
from jadmm.prox.modulus import of_modulus
from jadmm.prox.norms import share_within
from jadmm.prox.numerics import length, nonzero, weighted, with_value


class _Ball(Bounded):
    radius: Any = 1.0

    def nearest_dual(self, y: Any) -> Any:
        y = as_point(y)
        return tree.where(self._radius(y) == jnp.inf, tree.zeros_like(y), y)

    def check(self, x: Any) -> None:
        check_scalar(self, "radius")

    def valid(self) -> jax.Array:
        return non_negative(self.radius)

    def _radius(self, x: Any) -> jax.Array:
        self.check(x)
        return like(self.radius, x)


@of_modulus
class L2Ball(_Ball):
    """The set ‖x−center‖₂ ≤ radius, for one number `radius` ≥ 0. `center` broadcasts to x."""

    center: Any = 0.0

    def __call__(self, x: Any) -> jax.Array:
        x = as_point(x)
        return indicator(near(x, self.nearest(x), like(self.center, x)), x)

    def nearest(self, x: Any) -> Any:
        x = as_point(x)
        radius, center = self._radius(x), spread(self.center, x)
        offset = tree.sub(x, center)
        share = share_within(length(offset), radius)
        return tree.where(share == 1, x, tree.add_scaled(center, share, offset))

    def argmin_tilted(self, y: Any) -> Any:
        y = as_point(y)
        radius, norm = self._radius(y), nonzero(length(y))
        return jax.tree.map(lambda c, y: c - weighted(radius, y / norm), spread(self.center, y), y)

    def check(self, x: Any) -> None:
        super().check(x)
        check_entrywise(self, x, "center")


@of_modulus
class L1Ball(_Ball):
    """The set ‖x‖₁ ≤ radius, for one number `radius` ≥ 0."""

    def nearest(self, x: Any) -> Any:
        x, restore = ravel_pytree(as_point(x))
        radius, size = self._radius(x), jnp.abs(x)
        inside = jnp.sum(size) < radius
        shrunk = jnp.sign(x) * _onto_simplex(size, jnp.where(inside, 0, radius))
        return restore(jnp.where(inside, x, shrunk))

    def argmin_tilted(self, y: Any) -> Any:
        y, restore = ravel_pytree(as_point(y))
        return restore(weighted(self._radius(y), -jnp.sign(y) * _vertex(jnp.abs(y))))


class Simplex(Bounded):
    """The set x ≥ 0 with Σ xᵢ = total, for one number `total` ≥ 0."""

    total: Any = 1.0

    def nearest(self, x: Any) -> Any:
        self.check(x)
        x, restore = ravel_pytree(as_point(x))
        return restore(_onto_simplex(x, like(self.total, x)))

    def argmin_tilted(self, y: Any) -> Any:
        y, restore = ravel_pytree(as_point(y))
        return restore(like(self.total, y) * _vertex(-y))

    def check(self, x: Any) -> None:
        check_scalar(self, "total")

    def valid(self) -> jax.Array:
        return non_negative(self.total) & jnp.isfinite(self.total)


class SecondOrderCone(Cone):
    """The set in which the first entry is at least the Euclidean norm of the rest."""

    def nearest(self, x: Any) -> Any:
        x, restore = ravel_pytree(as_point(x))
        height, norm = x[0], length(x[1:])
        level = (height + norm) / 2
        on_surface = jnp.concatenate([level[None], level * (x[1:] / nonzero(norm))])
        return restore(jnp.where(norm <= -height, 0, jnp.where(norm <= height, x, on_surface)))


def _vertex(score: jax.Array) -> jax.Array:
    """The unit vector of the highest score."""
    best = lax.argmax(score, 0, jnp.int32)
    return (jnp.arange(score.size, dtype=jnp.int32) == best).astype(score.dtype)


@jax.jit
def _onto_simplex(v: jax.Array, total: jax.Array) -> jax.Array:
    """max(0, v − level), at the level that makes the sum `total`.

    Michelot's method finds the level exactly, without a sort: each pass drops the entries below
    the level that the others imply. It ends within len(v) passes, and usually within ten.
    """
    # Measured from the top, the entries that survive keep their digits however large v is.
    top = jnp.max(lax.stop_gradient(v))
    below, budget = lax.stop_gradient((jnp.where(v >= top, 0, v - top), total))

    def implied(v: jax.Array, total: jax.Array, kept: jax.Array) -> jax.Array:
        return (jnp.sum(jnp.where(kept, v, 0)) - total) / products.count(kept, v.dtype)

    def drop(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        level = implied(below, budget, below >= state[1])
        return state[1], level, below - level

    def burst(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # An accelerator waits for the host at each test of a loop.
        return loop.repeat(8, lambda s: tree.where(s[1] > s[0], drop(s), s), state)

    # The answer leaves the loop too. Outside it XLA may compute v again, and round it otherwise.
    start = loop.varying((like(-jnp.inf, v), -budget, below + budget))
    passes = drop if loop.platform() == "cpu" else burst
    excess = lax.while_loop(lambda state: state[1] > state[0], passes, start)[2]
    dropped = excess < 0
    return jnp.where(dropped, 0, with_value(v - implied(v, total, ~dropped), excess))
