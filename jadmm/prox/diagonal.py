"""Quadratics with a diagonal Hessian, which act on each entry."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.domains import outside_dual
from jadmm.prox.function import (
    Function,
    as_point,
    check_entrywise,
    entries,
    entrywise,
    like,
    non_negative,
    spread,
)
from jadmm.prox.gaps import Gap
from jadmm.prox.modulus import of_modulus
from jadmm.prox.numerics import nonzero, quotient


@of_modulus
class SquaredL2(Function):
    """f(x) = (weight/2)·‖x−center‖², where `weight` ≥ 0 and `center` broadcast to x."""

    weight: Any = 1.0
    center: Any = 0.0

    def __call__(self, x: Any) -> jax.Array:
        return tree.total(self._map(lambda x, w, c: w / 2 * (x - c) ** 2, x))

    def prox(self, v: Any, step: Any) -> Any:
        return self._map(lambda v, w, c, t: (v + t * w * c) / (1 + t * w), v, step)

    def gradient(self, x: Any) -> Any:
        """weight·(x−center)."""
        return self._map(lambda x, w, c: w * (x - c), x)

    def hessian_times(self, d: Any) -> Any:
        """weight·d."""
        return entrywise(jnp.multiply, d, self.weight)

    def lipschitz(self, x: Any) -> jax.Array:
        """The largest weight."""
        return jnp.max(entries(like(self.weight, as_point(x))))

    def modulus(self, x: Any) -> jax.Array:
        """The smallest weight."""
        return jnp.min(entries(like(self.weight, as_point(x))))

    def argmin_tilted(self, y: Any) -> Any:
        """center − y/weight."""
        return self._map(lambda y, w, c: c - quotient(y, w), y)

    def conjugate(self, y: Any) -> jax.Array:
        """⟨y, center⟩ + ‖y‖²/(2·weight)."""
        terms = self._map(lambda y, w, c: y * (c + y / (2 * nonzero(w))), self.nearest_dual(y))
        return tree.total(terms) + outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return entrywise(lambda y, w: jnp.where(w == 0, 0, y), y, self.weight)

    def gap(self, x: Any, y: Any) -> Gap:
        """See `HasGap`."""

        def excess(x: jax.Array, weight: jax.Array, slope: jax.Array) -> jax.Array:
            return jnp.where(weight == 0, jnp.abs(slope * x), slope**2 / (2 * nonzero(weight)))

        terms = entrywise(excess, x, self.weight, tree.add(self.gradient(x), y))
        rounding = 2 * jnp.finfo(tree.dtype(x)).eps * self(tree.zeros_like(x))
        return Gap(tree.total(terms), self(x), rounding)

    def curvature(self) -> jax.Array:
        return jnp.mean(entries(self.weight))

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "weight", "center")

    def valid(self) -> jax.Array:
        return non_negative(self.weight)

    def _map(self, fn: Any, x: Any, *more: Any) -> Any:
        return entrywise(fn, x, self.weight, self.center, *more)


class _Flat(Function):
    """A linear function. Subclasses define its gradient."""

    def gradient(self, x: Any) -> Any:
        raise NotImplementedError

    def __call__(self, x: Any) -> jax.Array:
        return tree.vdot(self.gradient(x), as_point(x))

    def prox(self, v: Any, step: Any) -> Any:
        v = as_point(v)
        return tree.add_scaled(v, -like(step, v), self.gradient(v))

    def hessian_times(self, d: Any) -> Any:
        """0."""
        return tree.zeros_like(as_point(d))

    def lipschitz(self, x: Any) -> jax.Array:
        """0."""
        return like(0, as_point(x))

    def modulus(self, x: Any) -> jax.Array:
        """0."""
        return like(0, as_point(x))

    def argmin_tilted(self, y: Any) -> Any:
        """0 where y cancels the gradient, and infinite elsewhere."""
        return entrywise(lambda y, c: quotient(-y - c, jnp.zeros_like(y)), y, self.gradient(y))

    def conjugate(self, y: Any) -> jax.Array:
        """0 at the gradient, and +∞ elsewhere."""
        return outside_dual(self, y)

    def nearest_dual(self, y: Any) -> Any:
        return self.gradient(y)

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        return self.gradient(v)


class Linear(_Flat):
    """f(x) = ⟨c, x⟩, where `c` broadcasts to x."""

    c: Any

    def gradient(self, x: Any) -> Any:
        """c."""
        return spread(self.c, x)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "c")


class Zero(_Flat):
    """f(x) = 0."""

    def gradient(self, x: Any) -> Any:
        """0."""
        return tree.zeros_like(as_point(x))

    def prox(self, v: Any, step: Any) -> Any:
        return as_point(v)
