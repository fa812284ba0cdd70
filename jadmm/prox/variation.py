"""Total variation as a function that a method can take."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import inputs
from jadmm.linalg.grid import differences
from jadmm.prox.function import Function, as_point, check_scalar, like, non_negative
from jadmm.prox.numerics import largest, nonzero, root, weighted
from jadmm.pytree import as_leaf, static


class TotalVariation(Function):
    """f(x) = weight·TV(x), the penalty of `jadmm.total_variation`, whose solve is the prox.

    Args:
        weight: One number ≥ 0.
        ndim: TV is taken over the last `ndim` axes of x, and summed over any before them.
        isotropic: Whether each point's differences count by their 2-norm, not their 1-norm.
    """

    weight: Any
    ndim: int = static()
    isotropic: bool = static()

    #: Maps y, lam, ndim and isotropic to the prox. Solvers stand above functions, so that
    #: problem's package supplies it.
    denoise: ClassVar[Callable[..., jax.Array]]

    def __init__(self, weight: Any = 1.0, ndim: int = 1, isotropic: bool = False):
        ndim, isotropic = inputs.axes("ndim", ndim), inputs.flag("isotropic", isotropic)
        vars(self).update(weight=as_leaf(weight), ndim=ndim, isotropic=isotropic)

    def __call__(self, x: Any) -> jax.Array:
        self.check(x := as_point(x))
        jumps = jax.vmap(differences)(x.reshape(-1, *x.shape[-self.ndim :]))
        unit = nonzero(largest(jumps))
        squares = (jumps / unit) ** 2
        lengths = unit * root(squares.sum(1)) if self.isotropic else jnp.sign(jumps) * jumps
        return weighted(like(self.weight, x), jnp.sum(lengths))

    def prox(self, v: Any, step: Any) -> jax.Array:
        self.check(v := as_point(v))
        lam = like(self.weight, v) * like(step, v)
        return TotalVariation.denoise(v, lam, self.ndim, self.isotropic)

    def check(self, x: Any) -> None:
        check_scalar(self, "weight")
        shape = getattr(as_leaf(x), "shape", ())
        if len(shape) < self.ndim or 0 in shape:
            raise ValueError(
                f"TotalVariation with ndim={self.ndim} takes one array with at least that many "
                f"axes, but its argument has shape {jax.tree.map(np.shape, as_leaf(x))}."
            )

    def valid(self) -> jax.Array:
        return non_negative(self.weight)
