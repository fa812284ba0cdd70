"""The Moreau envelope, which makes any function smooth."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.linalg import tree
from jadmm.prox.calculus import Wrapper
from jadmm.prox.function import (
    as_point,
    check_scalar,
    like,
)
from jadmm.prox.protocols import Differentiable


class MoreauEnvelope(Wrapper):
    """min over p of f(p) + ‖x−p‖²/(2·step), for one number `step` > 0: f, made smooth."""

    step: Any = 1.0

    def __call__(self, x: Any) -> Any:
        if not self.has_value():
            return None
        x = as_point(x)
        both, constants = loop.hoist(self._value_and_gradient, x)
        # Copied, because a `custom_jvp` fails on a NumPy constant that `vmap` has batched.
        return _smooth_value(both, *jax.tree.map(jnp.copy, (constants, x)))

    def prox(self, v: Any, step: Any) -> Any:
        v = as_point(v)
        own, step = self._step(v), like(step, v)
        return _between(v, self.f.prox(v, own + step), own, step)

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        v = as_point(v)
        own, step = self._step(v), like(step, v)
        start = tree.add_scaled(v, 1 + own / step, tree.sub(as_point(start), v))
        return _between(v, self.f.prox_from(v, own + step, start, tolerance), own, step)

    def gradient(self, x: Any) -> Any:
        """(x − f.prox(x, step))/step, which is a prox of the conjugate."""
        rate = 1 / self._step(x)
        return self.f.conjugate_prox(tree.scale(rate, as_point(x)), rate)

    def hessian_times(self, d: Any) -> Any:
        d = as_point(d)
        return jax.jvp(self.gradient, (tree.zeros_like(d),), (d,))[1]

    def lipschitz(self, x: Any) -> jax.Array:
        inner = self.f.lipschitz(x) if self.f.offers(Differentiable) else None
        return 1 / (self._step(x) + (0 if inner is None else 1 / inner))

    def argmin_tilted(self, y: Any) -> Any:
        return tree.add_scaled(self.f.argmin_tilted(y), -self._step(y), as_point(y))

    def modulus(self, x: Any) -> jax.Array:
        modulus = self.f.modulus(x)
        return modulus / (1 + self._step(x) * modulus)

    def conjugate(self, y: Any) -> jax.Array:
        y = as_point(y)
        return self.f.conjugate(y) + self._step(y) / 2 * tree.vdot(y, y)

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        v = as_point(v)
        share = 1 / (1 + like(step, v) * self._step(v))
        return self.f.conjugate_prox(tree.scale(share, v), like(step, v) * share)

    def nearest_dual(self, y: Any) -> Any:
        return self.f.nearest_dual(y)

    def curvature(self) -> Any:
        step, inner = as_point(self.step), self.f.curvature()
        return 1 / step if inner is None else inner / (1 + step * inner)

    def offers(self, protocol: type) -> bool:
        return protocol is Differentiable or super().offers(protocol)

    def check(self, x: Any) -> None:
        super().check(x)
        check_scalar(self, "step")

    def valid(self) -> jax.Array:
        return (jnp.asarray(self.step) > 0) & jnp.isfinite(self.step) & self.f.valid()

    def _step(self, x: Any) -> jax.Array:
        check_scalar(self, "step")
        return like(self.step, as_point(x))

    def _value_and_gradient(self, x: Any) -> tuple[jax.Array, Any]:
        step = self._step(x)
        p = self.f.prox(x, step)
        gap = tree.sub(x, p)
        return self.f(p) + tree.vdot(gap, gap) / (2 * step), tree.scale(1 / step, gap)


def _between(v: Any, p: Any, own: jax.Array, step: jax.Array) -> Any:
    return jax.tree.map(lambda v, p: (own * v + step * p) / (own + step), v, p)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smooth_value(both: Callable[..., Any], constants: list[Any], x: Any) -> jax.Array:
    """A value whose slope in x is the given gradient: the chain rule fails at f's kinks."""
    return both(constants, x)[0]


@_smooth_value.defjvp
def _smooth_value_jvp(both: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    constants, x = primals
    (_, gradient), (drift, _) = jax.jvp(lambda c: both(c, x), (constants,), (tangents[0],))
    return _smooth_value(both, *primals), drift + tree.vdot(gradient, tangents[1])
