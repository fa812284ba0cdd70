"""New functions from one that is known. Each offers what the inner function makes possible."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.domains import near
from jadmm.prox.function import (
    Function,
    as_function,
    as_point,
    check_entrywise,
    check_scalar,
    like,
    non_negative,
    spread,
)
from jadmm.prox.gaps import Gap
from jadmm.prox.numerics import quotient, reciprocal, with_value
from jadmm.prox.protocols import Differentiable, HasConjugate, Tiltable


class Wrapper(Function):
    """A function built on `f`, to which it passes checks, preparation and protocols."""

    f: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.f) or hasattr(self.f, "prox"):
            vars(self)["f"] = self._inner()

    def offers(self, protocol: type) -> bool:
        return isinstance(self, protocol) and self.f.offers(protocol)

    def has_value(self) -> bool:
        return self.f.has_value()

    def check(self, x: Any) -> None:
        self._inner().check(x)

    def valid(self) -> Any:
        return self.f.valid()

    def prepare(self) -> Self:
        return self.replace(f=self._inner().prepare())

    def _inner(self) -> Function:
        return as_function(f"{type(self).__name__}'s first argument", self.f)


class Shifted(Wrapper):
    """f(x−offset), where `offset` broadcasts to x."""

    offset: Any

    def __call__(self, x: Any) -> Any:
        inner = self._inward(x)
        # The subtraction rounds at the offset's scale, of which f knows nothing.
        nearest = self.f.nearest(inner)
        close = near(inner, nearest, like(self.offset, inner))
        return self.f(with_value(inner, tree.where(close, nearest, inner)))

    def prox(self, v: Any, step: Any) -> Any:
        return self._outward(self.f.prox(self._inward(v), step))

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        return self._outward(
            self.f.prox_from(self._inward(v), step, self._inward(start), tolerance)
        )

    def gradient(self, x: Any) -> Any:
        return self.f.gradient(self._inward(x))

    def hessian_times(self, d: Any) -> Any:
        return self.f.hessian_times(d)

    def lipschitz(self, x: Any) -> Any:
        return self.f.lipschitz(x)

    def argmin_tilted(self, y: Any) -> Any:
        return self._outward(self.f.argmin_tilted(y))

    def modulus(self, x: Any) -> Any:
        return self.f.modulus(x)

    def gap(self, x: Any, y: Any) -> Gap:
        return self.f.gap(self._inward(x), y)

    def conjugate(self, y: Any) -> jax.Array:
        return self.f.conjugate(y) + tree.vdot(as_point(y), spread(self.offset, y))

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        v = as_point(v)
        return self.f.conjugate_prox(
            tree.add_scaled(v, -like(step, v), spread(self.offset, v)), step
        )

    def nearest(self, x: Any) -> Any:
        return self._outward(self.f.nearest(self._inward(x)))

    def nearest_dual(self, y: Any) -> Any:
        return self.f.nearest_dual(y)

    def curvature(self) -> Any:
        return self.f.curvature()

    def check(self, x: Any) -> None:
        super().check(x)
        check_entrywise(self, x, "offset")

    def _inward(self, x: Any) -> Any:
        return tree.sub(as_point(x), spread(self.offset, x))

    def _outward(self, x: Any) -> Any:
        return tree.add(x, spread(self.offset, x))


class Scaled(Wrapper):
    """weight·f(x), for one number `weight` ≥ 0. A weight of zero keeps f's constraints."""

    weight: Any = 1.0

    def __call__(self, x: Any) -> Any:
        value = self.f(x)
        return None if value is None else _times(like(self.weight, value), value)

    def prox(self, v: Any, step: Any) -> Any:
        return self.f.prox(v, self._weight(v) * like(step, as_point(v)))

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        weight = self._weight(v)
        return self.f.prox_from(v, weight * like(step, weight), start, tolerance / weight)

    def gradient(self, x: Any) -> Any:
        return self._scaled(self.f.gradient(x))

    def hessian_times(self, d: Any) -> Any:
        return self._scaled(self.f.hessian_times(d))

    def lipschitz(self, x: Any) -> Any:
        return self._scaled(self.f.lipschitz(x))

    def argmin_tilted(self, y: Any) -> Any:
        return self.f.argmin_tilted(self._inward(y))

    def modulus(self, x: Any) -> Any:
        return self._scaled(self.f.modulus(x))

    def gap(self, x: Any, y: Any) -> Gap:
        # With no weight there is no curvature, and nothing to say.
        return self._scaled(self.f.gap(x, tree.scale(reciprocal(like(self.weight, y)), y)))

    def conjugate(self, y: Any) -> jax.Array:
        return _times(self._weight(y), self.f.conjugate(self._inward(y)))

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        weight = self._weight(v)
        return self._scaled(self.f.conjugate_prox(self._inward(v), like(step, weight) / weight))

    def nearest(self, x: Any) -> Any:
        return self.f.nearest(x)

    def nearest_dual(self, y: Any) -> Any:
        return self._scaled(self.f.nearest_dual(self._inward(y)))

    def curvature(self) -> Any:
        curvature = self.f.curvature()
        return None if curvature is None else self.weight * curvature

    def check(self, x: Any) -> None:
        super().check(x)
        check_scalar(self, "weight")

    def valid(self) -> jax.Array:
        return non_negative(self.weight) & jnp.isfinite(self.weight) & self.f.valid()

    def _weight(self, x: Any) -> jax.Array:
        """The weight, where a negligible number that can divide stands for zero."""
        check_scalar(self, "weight")
        weight = like(self.weight, as_point(x))
        tiny = float(jnp.finfo(weight.dtype).tiny) ** 0.4
        return jnp.where(weight == 0, weight + tiny, weight)

    def _scaled(self, x: Any) -> Any:
        return None if x is None else tree.scale(like(self.weight, x), x)

    def _inward(self, y: Any) -> Any:
        weight = self._weight(y)
        return jax.tree.map(lambda leaf: leaf / weight, as_point(y))


def _times(weight: jax.Array, value: jax.Array) -> jax.Array:
    infinite = jnp.isinf(value)
    return jnp.where(infinite, value, weight * jnp.where(infinite, 0, value))


class Conjugate(Wrapper):
    """f*(y) = sup ⟨y, x⟩ − f(x). Its value is known if f offers `HasConjugate`."""

    def __call__(self, x: Any) -> Any:
        return self.f.conjugate(x) if self.has_value() else None

    def prox(self, v: Any, step: Any) -> Any:
        return self.f.conjugate_prox(v, step)

    def gradient(self, x: Any) -> Any:
        return self.f.argmin_tilted(tree.scale(-1, as_point(x)))

    def lipschitz(self, x: Any) -> jax.Array:
        """1 over f's modulus, which is infinite if f is not strongly convex."""
        return quotient(*like((1, self.f.modulus(x)), as_point(x)))

    def argmin_tilted(self, y: Any) -> Any:
        return self.f.gradient(tree.scale(-1, as_point(y)))

    def modulus(self, x: Any) -> jax.Array:
        lipschitz = self.f.lipschitz(x)
        return reciprocal(like(0 if lipschitz is None else lipschitz, as_point(x)))

    def conjugate(self, y: Any) -> jax.Array:
        return self.f(y)

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        return self.f.prox(v, step)

    def nearest(self, x: Any) -> Any:
        return self.f.nearest_dual(x)

    def nearest_dual(self, y: Any) -> Any:
        return self.f.nearest(y)

    def curvature(self) -> Any:
        curvature = self.f.curvature()
        return None if curvature is None else reciprocal(curvature)

    def has_value(self) -> bool:
        return self.f.offers(HasConjugate)

    def offers(self, protocol: type) -> bool:
        if protocol is Differentiable:
            return self.f.offers(Tiltable) and self.f.curvature() is not None
        if protocol is Tiltable:
            return self.f.offers(Differentiable)
        return protocol is HasConjugate and self.f.has_value()
