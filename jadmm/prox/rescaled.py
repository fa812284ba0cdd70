"""A change of units x = scales·x′, for the functions whose prox survives one."""

import jax
import jax.numpy as jnp

from jadmm.prox.boxes import Box, NonNegative, Point
from jadmm.prox.calculus import Scaled, Shifted, Wrapper
from jadmm.prox.diagonal import Linear, SquaredL2, Zero
from jadmm.prox.function import Function, like
from jadmm.prox.losses import Hinge, Huber, Logistic, Pinball
from jadmm.prox.penalties import L1, ElasticNet
from jadmm.prox.quadratics import LeastSquares, Quadratic

# These take a step for each entry. A subclass might not, so types must match exactly.
_LOSSES = (SquaredL2, Linear, Zero, Huber, Hinge, Logistic, Pinball)
_ENTRYWISE = (*_LOSSES, L1, ElasticNet, Box, NonNegative, Point)


def can_rescale(f: Function) -> bool:
    """Whether `rescaled` takes f."""
    if type(f) is Scaled or type(f) is Shifted:
        return can_rescale(f.f)
    return type(f) in (LeastSquares, Quadratic, *_ENTRYWISE)


def is_entrywise(f: Function) -> bool:
    """Whether f's prox takes a step for each entry."""
    if type(f) is Scaled or type(f) is Shifted:
        return is_entrywise(f.f)
    return type(f) in _ENTRYWISE


def hessian_diagonal(f: Function, x: jax.Array) -> jax.Array | None:
    """The curvature to even out along each row of x, if f is a dense quadratic."""
    if type(f) is Scaled or type(f) is Shifted:
        return hessian_diagonal(f.f, x)
    if type(f) is LeastSquares:
        A = like(f.A, x)
        # A wide A leaves most directions to the other term, which suits the units as they are.
        return jnp.sum(A**2, axis=0) ** (0.5 if len(A) < len(x) else 1)
    return jnp.diagonal(like(f.P, x)) if type(f) is Quadratic else None


def rescaled(f: Function, scales: jax.Array) -> Function:
    """x′ ↦ f(scales·x′). `scales` has x's shape, and is constant along a row of a matrix."""
    by_row = scales.reshape(len(scales), -1)[:, 0]
    if type(f) is Scaled:
        return f.replace(f=rescaled(f.f, scales))
    if type(f) is Shifted:
        offset = jnp.broadcast_to(like(f.offset, scales), scales.shape)
        return Shifted(rescaled(f.f, scales), offset / scales)
    if type(f) is LeastSquares:
        return f.replace(A=like(f.A, scales) * by_row[None])
    if type(f) is Quadratic:
        P, q = like((f.P, f.q), scales)
        return Quadratic(by_row[:, None] * P * by_row[None], by_row * q)
    return Entrywise(f, scales)


class Entrywise(Wrapper):
    """f(scales·x), for an f that acts on each entry."""

    scales: jax.Array

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.f(self.scales * x)

    def prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.f.prox(self.scales * v, step * self.scales**2) / self.scales

    def conjugate_prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.scales * self.f.conjugate_prox(v / self.scales, step / self.scales**2)

    def gradient(self, x: jax.Array) -> jax.Array:
        return self.scales * self.f.gradient(self.scales * x)

    def hessian_times(self, d: jax.Array) -> jax.Array:
        return self.scales * self.f.hessian_times(self.scales * d)

    def lipschitz(self, x: jax.Array) -> jax.Array:
        return self.f.lipschitz(x) * jnp.max(self.scales) ** 2

    def curvature(self) -> jax.Array | None:
        return self.f.curvature()
