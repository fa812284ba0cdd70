"""Base classes for functions that are, or whose conjugates are, sets."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.function import Function, as_point, indicator, rounding
from jadmm.prox.numerics import largest, weighted


def near(x: Any, nearest: Any, *data: Any) -> jax.Array:
    """Whether x is at `nearest`, but for rounding at the scale of x and of any other data."""
    gap = largest(tree.sub(x, nearest))
    return (gap <= rounding(x) * largest((x, data))) & (gap < jnp.inf)


def outside_dual(f: Function, y: Any) -> jax.Array:
    """0 if y is in the domain of f's conjugate, and +∞ if not."""
    y = as_point(y)
    return indicator(near(y, f.nearest_dual(y)), y)


class Set(Function):
    """The indicator of a closed convex set. Subclasses define the projection, `nearest`."""

    def __call__(self, x: Any) -> jax.Array:
        x = as_point(x)
        return indicator(near(x, self.nearest(x)), x)

    def prox(self, v: Any, step: Any) -> Any:
        return self.nearest(v)

    def nearest(self, x: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define nearest(x).")


class Bounded(Set):
    """A set on which, if its parameters are finite, every linear function has a minimum."""

    def argmin_tilted(self, y: Any) -> Any:
        """A point of the set that minimises ⟨y, x⟩."""
        raise NotImplementedError

    def modulus(self, x: Any) -> jax.Array:
        """0."""
        return jnp.zeros((), tree.dtype(as_point(x)))

    def conjugate(self, y: Any) -> jax.Array:
        """The largest ⟨y, x⟩ over the set."""
        inner = self.nearest_dual(y)
        farthest = self.argmin_tilted(tree.scale(-1, inner))
        return tree.total(jax.tree.map(weighted, farthest, inner)) + outside_dual(self, y)


class Homogeneous(Function):
    """A norm or a cone. Its conjugate is a set, on which `nearest_dual` is the projection."""

    def conjugate(self, y: Any) -> jax.Array:
        """0 on the dual ball or the polar cone, and +∞ outside."""
        return outside_dual(self, y)

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        return self.nearest_dual(v)


class Cone(Set, Homogeneous):
    """A closed convex cone. The polar cone given here is that of a self-dual one."""

    def nearest_dual(self, y: Any) -> Any:
        return tree.scale(-1, self.nearest(tree.scale(-1, as_point(y))))
