"""The exponential cone, whose projection comes down to one root (Friberg, 2023).

Its curved boundary is made of the rays (ρ, 1, exp ρ), and the normal along such a ray is
(1, 1 − ρ, −exp(−ρ)). A point outside the cone and its polar is a positive combination of the two,
for one ρ. The functions here take any number of points, as the columns of an array of 3 rows.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jadmm import loop
from jadmm.linalg import tree
from jadmm.prox.domains import Cone
from jadmm.prox.function import as_point
from jadmm.prox.numerics import nonzero, with_rule

# These bring the root within 0.1, from where Newton's method doubles its digits at each step.
_HALVINGS = 9


class ExponentialCone(Cone):
    """The closure of the set of (x, y, z) with y·exp(x/y) ≤ z and y > 0."""

    def nearest(self, x: chex.ArrayTree) -> chex.ArrayTree:
        self.check(x)
        v, restore = ravel_pytree(as_point(x))
        return restore(decompose(v).inner)

    def nearest_dual(self, y: chex.ArrayTree) -> chex.ArrayTree:
        self.check(y)
        v, restore = ravel_pytree(as_point(y))
        return restore(decompose(v).polar)

    def check(self, x: chex.ArrayTree) -> None:
        if (size := tree.size(as_point(x))) != 3:
            raise ValueError(
                f"ExponentialCone takes the 3 entries (x, y, z), but its argument has {size}. "
                "For several cones, use jax.vmap or prox.Separable."
            )


class Decomposition(NamedTuple):
    """A point as the sum of its projections on a cone and on the polar cone.

    Attributes:
        inner: The projection on the cone.
        polar: The projection on the polar cone.
        axes: Two unit eigenvectors of the Jacobian of `inner`.
        slopes: Their eigenvalues, and then that of every direction orthogonal to both.
    """

    inner: jax.Array
    polar: jax.Array
    axes: tuple[jax.Array, jax.Array]
    slopes: tuple[jax.Array, jax.Array, jax.Array]


def decompose(v: jax.Array) -> Decomposition:
    """Decompose v, of shape (3, ...). The projections have derivatives of every order."""
    unit = nonzero(jnp.max(jnp.abs(lax.stop_gradient(v)), 0))[None]
    x, y, z = scaled = v / unit
    far = _far(v.dtype)
    inside = (y > 0) & (z > 0) & (y * jnp.exp(x / nonzero(y)) <= z)
    opposite = (x > 0) & (z < 0) & (x * jnp.exp(y / nonzero(x) - 1) <= -z)
    # Along the flat face, and wherever exp(−|ρ|) is below rounding, the cone is an orthant.
    flat = (x <= -far * jnp.maximum(y, 0)) | (y <= (1 - far) * jnp.maximum(x, 0))
    flat |= jnp.maximum(jnp.abs(x), jnp.abs(y)) < far**2 * math.exp(-far)
    curved = ~(inside | opposite | flat)
    kept = jnp.where((inside | opposite)[None], inside[None], jnp.stack([x < 0, y > 0, z > 0]))

    # The other regions get a harmless point, so that no NaN reaches a derivative.
    scaled = jnp.where(curved[None], scaled, jnp.ones_like(v))
    ratio = _ratio(scaled)
    up, down = _exponentials(ratio)
    ray, normal = jnp.stack([ratio * down, down, up]), jnp.stack([up, (1 - ratio) * up, -down])
    ray_norm, normal_norm = (jnp.sqrt(jnp.sum(axis * axis, 0)) for axis in (ray, normal))
    ray, normal = ray / ray_norm[None], normal / normal_norm[None]
    along, across = (jnp.sum(scaled * axis, 0) for axis in (ray, normal))
    along, across = jnp.where(along < 0, 0, along), jnp.where(across < 0, 0, across)
    # How fast each of the two parts moves sideways as ρ changes.
    turning, tilting = along * down * normal_norm**3, across * up * ray_norm**3

    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    slopes = jnp.stack([one, zero, turning / nonzero(turning + tilting)])
    first, second, rest = jnp.where(curved[None], slopes, kept.astype(v.dtype))
    return Decomposition(
        jnp.where(curved[None], unit * along[None] * ray, jnp.where(kept, v, 0)),
        jnp.where(curved[None], unit * across[None] * normal, jnp.where(kept, 0, v)),
        (
            jnp.where(curved[None], ray, jnp.stack([one, zero, zero])),
            jnp.where(curved[None], normal, jnp.stack([zero, one, zero])),
        ),
        (first, second, rest),
    )


def _far(dtype: jnp.dtype) -> float:
    """A ρ at which ρ²·exp(−ρ) is below rounding."""
    return 8 - math.log(jnp.finfo(dtype).eps)


def _exponentials(ratio: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two numbers of at most 1, whose quotient is exp(ratio)."""
    small = jnp.exp(jnp.where(ratio > 0, -ratio, ratio))
    return jnp.where(ratio > 0, 1, small), jnp.where(ratio > 0, small, 1)


def _defect(ratio: jax.Array, v: jax.Array) -> jax.Array:
    """How far v is from the plane of the ray and its normal. It rises through zero at the root."""
    (x, y, z), (up, down) = v, _exponentials(ratio)
    on_ray, on_normal = (ratio - 1) * x + y, x - ratio * y
    return on_ray * up * up - on_normal * down * down - z * (ratio * (ratio - 1) + 1) * up * down


def _defect_and_slope(ratio: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda ratio: _defect(ratio, v), (ratio,), (jnp.ones_like(ratio),))


def _ratio_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    ratio = _ratio(*primals)
    drift = jax.jvp(lambda v: _defect(ratio, v), primals, tangents)[1]
    return ratio, -drift / nonzero(_defect_and_slope(ratio, *primals)[1])


@with_rule(_ratio_jvp)
def _ratio(v: jax.Array) -> jax.Array:
    """The root of `_defect`, among the ρ at which the ray and the normal have positive weights."""
    (x, y, _), far = v, _far(v.dtype)
    low = jnp.clip(jnp.where(x > 0, 1 - y / nonzero(x), -far), -far, far)
    high = jnp.clip(jnp.where(y > 0, x / nonzero(y), far), -far, far)

    def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, width = bracket[0], bracket[1] / 2
        return jnp.where(_defect(low + width, v) < 0, low + width, low), width

    low, width = loop.repeat(_HALVINGS, halve, (low, high - low))

    def newton(ratio: jax.Array) -> jax.Array:
        defect, slope = _defect_and_slope(ratio, v)
        return jnp.clip(ratio - defect / nonzero(slope), low, low + width)

    return loop.repeat(3 if v.dtype == jnp.float32 else 4, newton, low + width / 2)
