"""A sum of functions, each of its own part of a pytree."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jadmm.linalg import tree
from jadmm.prox.function import Function, as_function, as_point
from jadmm.prox.protocols import Differentiable, Iterative


class Separable(Function):
    """Σ fᵢ(xᵢ), where `fs` is a list, a dict or any pytree of functions with x's structure."""

    fs: Any

    def __call__(self, x: Any) -> Any:
        return sum(self._each(lambda f, x: f(x), x)) if self.has_value() else None

    def prox(self, v: Any, step: Any) -> Any:
        return self._map(lambda f, v: f.prox(v, step), v)

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        share = tolerance / len(self._functions()) ** 0.5

        def part(f: Any, v: Any, start: Any) -> Any:
            return f.prox_from(v, step, start, share) if f.offers(Iterative) else f.prox(v, step)

        return self._map(part, v, start)

    def gradient(self, x: Any) -> Any:
        return self._map(lambda f, x: f.gradient(x), x)

    def hessian_times(self, d: Any) -> Any:
        return self._map(lambda f, d: f.hessian_times(d), d)

    def lipschitz(self, x: Any) -> Any:
        constants = self._each(lambda f, x: f.lipschitz(x), x)
        unknown = any(constant is None for constant in constants)
        return None if unknown else functools.reduce(jnp.maximum, constants)

    def argmin_tilted(self, y: Any) -> Any:
        return self._map(lambda f, y: f.argmin_tilted(y), y)

    def modulus(self, x: Any) -> Any:
        return functools.reduce(jnp.minimum, self._each(lambda f, x: f.modulus(x), x))

    def gap(self, x: Any, y: Any) -> Any:
        return functools.reduce(tree.add, self._each(lambda f, x, y: f.gap(x, y), x, y))

    def conjugate(self, y: Any) -> Any:
        return sum(self._each(lambda f, y: f.conjugate(y), y))

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        return self._map(lambda f, v: f.conjugate_prox(v, step), v)

    def nearest(self, x: Any) -> Any:
        return self._map(lambda f, x: f.nearest(x), x)

    def nearest_dual(self, y: Any) -> Any:
        return self._map(lambda f, y: f.nearest_dual(y), y)

    def curvature(self) -> Any:
        hints = [hint for f in self._functions() if (hint := f.curvature()) is not None]
        return sum(hints) / len(hints) if hints else None

    def has_value(self) -> bool:
        return all(f.has_value() for f in self._functions())

    def offers(self, protocol: type) -> bool:
        offered = [f.offers(protocol) for f in self._functions()]
        if protocol is Iterative:
            # A method measures an inexact prox's error by the gradient.
            return any(offered) and self.offers(Differentiable)
        return isinstance(self, protocol) and all(offered)

    def check(self, x: Any) -> None:
        for f, part in zip(self._functions(), self._parts(x), strict=True):
            f.check(part)

    def valid(self) -> jax.Array:
        return tree.every([f.valid() for f in self._functions()])

    def prepare(self) -> Self:
        return self.replace(fs=self._structure().unflatten(f.prepare() for f in self._functions()))

    def _structure(self) -> Any:
        return jax.tree.structure(self.fs, _is_function)

    def _functions(self) -> list[Function]:
        leaves = jax.tree.leaves(self.fs, _is_function)
        if not leaves:
            raise ValueError("Separable's fs must hold at least one function.")
        return [as_function("Each entry of Separable's fs", f) for f in leaves]

    def _parts(self, x: Any) -> list[Any]:
        alike = type(self.fs)(x) if self._both_sequences(x) else x
        try:
            return self._structure().flatten_up_to(alike)
        except ValueError:
            raise ValueError(
                f"Separable's fs has the structure {self._structure()}, but its argument has "
                f"shapes {jax.tree.map(np.shape, x)}. Give x0 one array for each function."
            ) from None

    def _both_sequences(self, x: Any) -> bool:
        return type(self.fs) in (list, tuple) and isinstance(x, list | tuple)

    def _each(self, fn: Callable[..., Any], *points: Any) -> list[Any]:
        parts = [[as_point(part) for part in self._parts(point)] for point in points]
        return [fn(*row) for row in zip(self._functions(), *parts, strict=True)]

    def _map(self, fn: Callable[..., Any], x: Any, *more: Any) -> Any:
        result = self._structure().unflatten(self._each(fn, x, *more))
        if self._both_sequences(x):
            return getattr(x, "_make", type(x))(result)
        return result


def _is_function(node: Any) -> bool:
    return hasattr(node, "prox")
