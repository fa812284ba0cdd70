"""The Euclidean norm, of the whole argument or of groups of its entries."""

import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jadmm.linalg import tree
from jadmm.prox.domains import Homogeneous
from jadmm.prox.function import as_point, check_scalar, entries, like, non_negative
from jadmm.prox.modulus import of_modulus
from jadmm.prox.numerics import largest, length, nonzero, root, weighted
from jadmm.pytree import as_leaf, static


def share_within(norm: jax.Array, radius: jax.Array) -> jax.Array:
    """min(1, radius/norm): the factor that projects a vector of this norm on a ball."""
    inside = norm < radius
    return jnp.where(inside, 1, jnp.where(inside, 0, radius) / nonzero(jnp.where(inside, 0, norm)))


@of_modulus
class L2Norm(Homogeneous):
    """f(x) = weight·‖x‖₂ over all entries, for one number `weight` ≥ 0."""

    weight: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        x = as_point(x)
        return weighted(self._weight(x), length(x))

    def prox(self, v: Any, step: Any) -> Any:
        v = as_point(v)
        return tree.scale(1 - share_within(length(v), self._weight(v) * like(step, v)), v)

    def nearest_dual(self, y: Any) -> Any:
        y = as_point(y)
        return tree.scale(share_within(length(y), self._weight(y)), y)

    def check(self, x: Any) -> None:
        check_scalar(self, "weight")

    def valid(self) -> jax.Array:
        return non_negative(self.weight)

    def _weight(self, x: Any) -> jax.Array:
        self.check(x)
        return like(self.weight, x)


@of_modulus
class GroupL2(Homogeneous):
    """f(x) = Σ weight_g·‖x_g‖₂ over groups that do not overlap.

    Args:
        weight: One number ≥ 0, or one for each group.
        groups: Lists of indices into x's entries, in row-major order. They are static, so other
            groups compile again. Entries in no group are not penalised.
    """

    weight: Any
    groups: tuple[tuple[int, ...], ...] = static()

    def __init__(self, weight: Any = 1.0, groups: Iterable[Iterable[int]] | None = None):
        vars(self).update(weight=as_leaf(weight), groups=_as_groups(groups))

    def __call__(self, x: Any) -> jax.Array:
        x = entries(x)
        return jnp.sum(weighted(self._weights(x), self._norms(x)))

    def prox(self, v: Any, step: Any) -> Any:
        if np.ndim(step):  # One for each entry of an array, and the same throughout a group.
            firsts = np.array([group[0] if group else 0 for group in self.groups], np.int32)
            step = jnp.broadcast_to(step, np.shape(v)).ravel()[firsts]
        v, restore = ravel_pytree(as_point(v))
        return restore(v * (1 - self._shares(v, self._weights(v) * like(step, v))))

    def nearest_dual(self, y: Any) -> Any:
        y, restore = ravel_pytree(as_point(y))
        return restore(y * self._shares(y, self._weights(y)))

    def check(self, x: Any) -> None:
        if np.shape(self.weight) not in ((), (1,), (len(self.groups),)):
            raise ValueError(
                f"GroupL2's weight has shape {np.shape(self.weight)}, but there are "
                f"{len(self.groups)} groups. Give one number, or one for each group."
            )
        last = max((index for group in self.groups for index in group), default=-1)
        if last >= tree.size(x):
            raise ValueError(
                f"GroupL2's groups hold the index {last}, but its argument has {tree.size(x)} "
                "entries. Indices start at 0."
            )

    def valid(self) -> jax.Array:
        return non_negative(self.weight)

    def _weights(self, x: jax.Array) -> jax.Array:
        self.check(x)
        return jnp.broadcast_to(like(self.weight, x), (len(self.groups),))

    def _owners(self, size: int) -> np.ndarray:
        """Each entry's group, or the number of groups if it has none."""
        owners = np.full(size, len(self.groups), np.int32)
        for number, group in enumerate(self.groups):
            owners[list(group)] = number
        return owners

    def _norms(self, x: jax.Array) -> jax.Array:
        unit = nonzero(largest(x))
        squares = (x / unit) ** 2
        count, width = len(self.groups), max(map(len, self.groups), default=0)
        # A gather is much faster than a scatter, unless uneven groups make it mostly padding.
        if count * width > 4 * x.size:
            return unit * root(jax.ops.segment_sum(squares, self._owners(x.size), count))
        rows = [group + (x.size,) * (width - len(group)) for group in self.groups]
        table = np.array(rows, np.int32).reshape(count, width)
        return unit * root(jnp.sum(jnp.pad(squares, (0, 1))[table], axis=1))

    def _shares(self, x: jax.Array, radii: jax.Array) -> jax.Array:
        return jnp.pad(share_within(self._norms(x), radii), (0, 1))[self._owners(x.size)]


def _as_groups(given: Any) -> tuple[tuple[int, ...], ...]:
    try:
        groups = tuple(tuple(map(operator.index, group)) for group in given)
    except TypeError:
        raise TypeError(
            "GroupL2(weight, groups) needs groups as a list of lists of indices, such as "
            "[[0, 1], [2]]. Under jit, make it static."
        ) from None
    indices, counts = np.unique([index for group in groups for index in group], return_counts=True)
    if np.any(indices < 0):
        raise ValueError(f"GroupL2's groups hold the index {indices[0]}. Indices start at 0.")
    if np.any(counts > 1):
        raise ValueError(
            f"GroupL2's groups overlap at index {indices[counts > 1][0]}, so its prox has no "
            "closed form. For overlapping groups, use jadmm.group_lasso."
        )
    return groups
