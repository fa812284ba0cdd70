"""Least squares with a linear function in place of a matrix. Its prox runs conjugate gradients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jadmm import implicit
from jadmm.linalg import tree
from jadmm.linalg.power import largest_eigenvalue
from jadmm.prox.bound_function import with_data
from jadmm.prox.function import Function, as_point, like
from jadmm.pytree import as_leaf

# The most steps of one solve.
_STEPS = 5000


class FunctionLeastSquares(Function):
    """½‖A(x) − b‖², as `LeastSquares` makes it. x is real, and A(x) and b may be complex."""

    A: Partial
    real: Any
    imaginary: Any

    def __init__(self, A: Any, b: Any):
        b = as_leaf(b)
        real = jax.tree.map(lambda leaf: leaf.real, b)
        imaginary = jax.tree.map(lambda leaf: leaf.imag if jnp.iscomplexobj(leaf) else 0.0, b)
        vars(self).update(A=with_data(A), real=real, imaginary=imaginary)

    def __call__(self, x: Any) -> jax.Array:
        misfit = self._misfit(as_point(x))
        return tree.vdot(misfit, misfit) / 2

    def gradient(self, x: Any) -> Any:
        """Aᵀ(A(x) − b)."""
        with jax.default_matmul_precision("highest"):
            misfit, adjoint = jax.vjp(self._misfit, as_point(x))
            return adjoint(misfit)[0]

    def hessian_times(self, d: Any) -> Any:
        """AᵀA·d."""
        d = as_point(d)
        with jax.default_matmul_precision("highest"):
            image, adjoint = jax.vjp(self._image, d)
            return adjoint(image)[0]

    def lipschitz(self, x: Any) -> jax.Array:
        """‖A‖₂², or slightly more."""
        return largest_eigenvalue(self.hessian_times, as_point(x))

    def prox(self, v: Any, step: Any) -> Any:
        return self.prox_from(v, step, v, 0)

    def prox_from(self, v: Any, step: Any, start: Any, tolerance: Any) -> Any:
        """The prox, from `start`, until ‖∇f(x) + (x−v)/step‖ ≤ tolerance or progress stops.

        With a tolerance of zero the caller relies on the answer, so it is NaN if it is not found,
        as when A is not linear.
        """
        v = as_point(v)
        step, start, tolerance = like((step, lax.stop_gradient(start), tolerance), v)
        eps = float(jnp.finfo(step.dtype).eps)

        def slope(x: Any) -> Any:
            return tree.add_scaled(tree.sub(x, v), step, self.gradient(x))

        def bend(d: Any) -> Any:
            return tree.add_scaled(d, step, self.hessian_times(d))

        first = slope(start)
        size, wanted = lax.stop_gradient((tree.norm(first), step * tolerance))
        share = jnp.where(wanted > eps * size, wanted / size, eps)

        def solve(apply: Any, rhs: Any) -> Any:
            return implicit.conjugate_gradients(apply, rhs, tolerance=share, max_iter=_STEPS)

        x = tree.sub(start, lax.custom_linear_solve(bend, first, solve, symmetric=True))
        terms = size + tree.norm(bend(x)) + tree.norm(v)
        is_wrong = (tolerance == 0) & (tree.norm(slope(x)) > eps**0.5 * terms)
        return tree.scale(jnp.where(is_wrong, jnp.nan, jnp.ones_like(step)), x)

    def check(self, x: Any) -> None:
        image = jax.tree.map(np.shape, jax.eval_shape(lambda x: self.A(x), x))
        if image != (given := jax.tree.map(np.shape, self.real)):
            raise ValueError(
                f"LeastSquares's A returns shape {image}, but b has shape {given}. Give b the "
                "shape of A(x). A function sees one instance: for a batch, use jax.vmap."
            )

    def _image(self, x: Any) -> Any:
        """The real and imaginary parts of A(x). The second is left out where it and b's are 0."""

        def parts(image: jax.Array, imaginary: Any) -> tuple[jax.Array, ...]:
            is_real = not jnp.iscomplexobj(image) and not jnp.ndim(imaginary)
            return like((image,) if is_real else (image.real, image.imag), x)

        with jax.default_matmul_precision("highest"):
            return jax.tree.map(parts, self.A(x), self.imaginary)

    def _misfit(self, x: Any) -> Any:
        """The same of A(x) − b."""

        def less(real: Any, imaginary: Any, parts: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            return tuple(map(jnp.subtract, parts, like((real, imaginary), x)))

        return jax.tree.map(less, self.real, self.imaginary, self._image(x))
