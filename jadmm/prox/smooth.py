"""A differentiable function of the user's own, whose prox is an inner iteration."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jadmm import implicit
from jadmm.linalg import tree
from jadmm.prox import lbfgs
from jadmm.prox.bound_function import with_data
from jadmm.prox.function import Function, as_point, entries, like
from jadmm.prox.numerics import largest, nonzero


class Smooth(Function):
    """Any convex, differentiable JAX function. Its prox runs L-BFGS.

    Args:
        fun: Maps an array or a pytree to a scalar. It may close over arrays, and the prox and
            solutions are differentiable in them. A new function object compiles again. The arrays
            in a ``jax.tree_util.Partial(fn, *arrays)`` are instead the function's data: new ones
            compile nothing, and they may be batched by `jax.vmap` and sharded.
    """

    fun: Callable[[Any], Any]

    def __init__(self, fun: Callable[[Any], Any]):
        if not callable(fun):
            raise TypeError(f"Smooth takes a function of x, not a {type(fun).__name__}.")
        vars(self).update(fun=with_data(fun))

    def __call__(self, x: Any) -> jax.Array:
        x = as_point(x)
        with jax.default_matmul_precision("highest"):
            value = self.fun(x)
        if value is None or jnp.ndim(value):
            raise ValueError(
                f"Smooth's fun must return a scalar, not shape {jax.tree.map(jnp.shape, value)}. "
                "Sum its terms."
            )
        return like(value, x)

    def gradient(self, x: Any) -> Any:
        """∇f(x), by automatic differentiation."""
        with jax.default_matmul_precision("highest"):
            return jax.grad(self.__call__)(as_point(x))

    def lipschitz(self, x: Any) -> None:
        """Not known."""
        return None

    def prox(self, v: Any, step: Any) -> Any:
        return self.prox_from(v, step, v, 0)

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        """The prox, from `start`, until ‖∇f(x) + (x−v)/step‖ ≤ tolerance or progress stops.

        Derivatives are those of the exact prox. With a tolerance of zero the caller relies on the
        answer, so it is NaN if the iteration runs out of steps.
        """
        v, restore = ravel_pytree(as_point(v))
        step, start, tolerance = like((step, entries(start), tolerance), v)

        def objective(x: jax.Array) -> jax.Array:
            return step * self(restore(x)) + tree.vdot(x - v, x - v) / 2

        def descend() -> jax.Array:
            floor = float(jnp.finfo(v.dtype).eps) * tree.norm(v)
            x, ended = lbfgs.minimise(objective, start, jnp.maximum(step * tolerance, floor))
            return jnp.where(ended | (tolerance > 0), x, jnp.nan)

        @jax.jit  # A bare `custom_root` fails on a NumPy constant that `vmap` has batched.
        def at_root(x: jax.Array) -> jax.Array:
            return lax.custom_root(jax.grad(objective), x, lambda _, x: x, _newton_solve)

        with jax.default_matmul_precision("highest"):
            return restore(at_root(implicit.detached(descend)))

    def check(self, x: Any) -> None:
        jax.eval_shape(self.__call__, x)


def _newton_solve(hessian: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
    return lax.custom_linear_solve(hessian, rhs, _checked_solve, symmetric=True)


def _checked_solve(apply: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
    eps, unit = float(jnp.finfo(rhs.dtype).eps), nonzero(largest(rhs))
    rhs = rhs / unit
    d = implicit.conjugate_gradients(apply, rhs, tolerance=eps, max_iter=100 + 20 * rhs.size)
    return jnp.where(tree.norm(apply(d) - rhs) <= eps**0.4 * tree.norm(rhs), d * unit, jnp.nan)
