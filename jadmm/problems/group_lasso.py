"""Least squares with a penalty on the norms of groups, which may overlap."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import inputs
from jadmm.driver import Argument, Cases
from jadmm.linalg.factor import RidgeFactor
from jadmm.methods.relaxed import RELAXATION, SplitState
from jadmm.problems import shapes
from jadmm.problems.penalised import Regression, solve, with_keywords
from jadmm.problems.penalised.scaling import column_norms, constant
from jadmm.problems.splitting import MAX_ITER
from jadmm.prox.numerics import nonzero, root, weighted
from jadmm.pytree import static
from jadmm.solution import Solution, Status

Groups = tuple[tuple[int, ...], ...]


def _layout(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of z, its column and its group."""
    sizes = [len(group) for group in groups]
    owners = np.repeat(np.arange(len(groups), dtype=np.int32), sizes)
    return np.concatenate(groups).astype(np.int32), owners


class GroupLasso(Regression):
    """z holds a copy of x for each group, so DᵀD is diagonal and groups shrink independently."""

    weights: jax.Array
    group_unit: jax.Array
    stretch: jax.Array  # The square root of DᵀD's diagonal, or 1 for a column in no group.
    groups: Groups = static()

    @classmethod
    def of(cls, *data: Any, **structure: Any) -> "GroupLasso":
        (A, b, lam, weights), groups = data, structure["groups"]
        columns, owners = _layout(groups)
        x_unit = 1 / column_norms(A)
        A = A * x_unit[None]
        # A norm allows one scale for its whole group: the geometric mean of its columns'.
        logs = jax.ops.segment_sum(jnp.log(x_unit)[columns], owners, len(groups))
        group_unit = jnp.exp(logs / np.bincount(owners).astype(A.dtype))
        z_unit = group_unit[owners]
        squares = jax.ops.segment_sum((x_unit[columns] / z_unit) ** 2, columns, len(x_unit))
        stretch = jnp.sqrt(nonzero(squares))
        factor = RidgeFactor.spectral(constant(A) / stretch[None])
        return cls(A, b, lam, x_unit, z_unit, factor, weights, group_unit, stretch, groups)

    def faults(self) -> Cases:
        return (((self.lam < 0) | jnp.any(self.weights < 0), Status.INVALID),)

    def D(self, x: jax.Array) -> jax.Array:
        return (x * self.x_unit)[_layout(self.groups)[0]] / self.z_unit

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return self.factor.solve(gradient / self.stretch, rho) / self.stretch

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        v = v + rho * z
        norms, radii = self._norms(v), self._radii()
        inside = norms < radii
        shrink = jnp.where(inside, 1, jnp.where(inside, 1, radii) / nonzero(norms))
        y = v * shrink[_layout(self.groups)[1]]
        return (v - y) / rho, y

    def free(self, state: SplitState) -> jax.Array:
        inside = self._norms(state.y + state.rho * state.z) < self._radii()
        return inside[_layout(self.groups)[1]]

    def penalty(self, z: jax.Array) -> jax.Array:
        return jnp.sum(weighted(self._radii(), self._norms(z)))

    def point(self, state: SplitState) -> jax.Array:
        columns, owners = _layout(self.groups)
        dropped = (self._norms(state.z) == 0) & (self._radii() > 0)
        return jnp.where(jnp.zeros(len(state.x), bool).at[columns].max(dropped[owners]), 0, state.x)

    def _radii(self) -> jax.Array:
        lam, weights = self.lam, self.weights
        # A zero in either factor switches the penalty off, even if the other is infinite.
        endless = jnp.isinf(lam) | jnp.isinf(weights)
        product = jnp.where(endless, 0, lam) * jnp.where(endless, 0, weights) * self.group_unit
        return jnp.where(endless & (lam != 0) & (weights != 0), jnp.inf, product)

    def _norms(self, z: jax.Array) -> jax.Array:
        owners = _layout(self.groups)[1]
        squares = jax.ops.segment_sum(z**2, owners, len(self.groups), indices_are_sorted=True)
        return root(squares)


def _as_groups(groups: Any, n: int) -> Groups:
    example = "such as [[0, 1], [1, 2, 3]]"
    try:
        lists = [np.asarray(group) for group in groups]
    except (TypeError, ValueError):
        raise TypeError(
            f"groups must be a list of index lists, {example}. Under jit, close over it."
        ) from None
    if not lists or any(group.size == 0 for group in lists):
        raise ValueError("groups must hold at least one group, and no group may be empty.")
    for k, group in enumerate(lists):
        if group.ndim != 1 or not np.issubdtype(group.dtype, np.integer):
            raise TypeError(
                f"groups must be a list of index lists, {example}, but entry {k} is {group}. For a "
                "label on each column, pass [np.flatnonzero(labels == k) for k in set(labels)]."
            )
        if group.min() < 0 or group.max() >= n or len(set(group.tolist())) < len(group):
            raise ValueError(
                f"groups[{k}] is {group.tolist()}, but A has {n} columns. Give each group distinct "
                f"indices from 0 to {n - 1}."
            )
    return tuple(tuple(group.tolist()) for group in lists)


@with_keywords
def group_lasso(
    A: Any,
    b: Any,
    lam: Any,
    groups: Any,
    *,
    weights: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ½‖Ax−b‖² + lam·Σ w_g‖x_g‖₂.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n).
        b: Shape (..., m).
        lam: Shape (...), at least 0.
        groups: A list of index lists, which may overlap. A column in no group is not penalised.
            A new list of groups compiles again.
        weights: Shape (..., len(groups)), at least 0. The default is 1.

    Returns:
        A `Solution` in which `x` has shape (..., n) and is exactly zero on every dropped group.
        `z` is each group's x in turn, and `dual` holds the matching subgradients.
    """
    data = shapes.system(A, b)
    groups = _as_groups(groups, data["A"].value.shape[-1])
    weights = inputs.as_array("weights", 1 if weights is None else weights)
    if weights.shape[-1:] not in ((), (1,), (len(groups),)):
        raise ValueError(
            f"weights has {weights.shape[-1]} entries on its last axis, but there are "
            f"{len(groups)} groups. Give one weight for each group."
        )
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    data["lam"] = shapes.penalty("lam", lam)
    data["weights"] = Argument(weights, min(weights.ndim, 1), infinite=True)
    return solve(GroupLasso, data, options, warm_start, groups=groups)
