"""Least squares with a penalty on the norms of groups, which may overlap."""

import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm import inputs, loop
from jadmm.driver import Argument, Homogeneity, Phase
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor
from jadmm.phases.admm import RELAXATION
from jadmm.problems import embedding, row_weights, shapes
from jadmm.problems.penalised import add_intercept, solve, with_keywords
from jadmm.problems.penalised.dual import DualNewton
from jadmm.problems.penalised.regression import RESOLVED, LeastSquares
from jadmm.problems.penalised.table import Table
from jadmm.problems.penalised.terms import Point
from jadmm.problems.splitting import MAX_ITER
from jadmm.prox.numerics import nonzero, product, root, weighted
from jadmm.pytree import static
from jadmm.solution import Solution

_SECULAR_STEPS = 40
# Up to this many columns, Newton steps in x itself are cheap.
_FEW_COLUMNS = 48

Groups = tuple[tuple[int, ...], ...]


@functools.lru_cache(16)
def _layout(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of z, its column and its group."""
    sizes = [len(group) for group in groups]
    owners = np.repeat(np.arange(len(groups), dtype=np.int32), sizes)
    return np.concatenate(groups).astype(np.int32), owners


def _common_size(groups: Groups) -> int | None:
    return len(groups[0]) if len(set(map(len, groups))) == 1 else None


class GroupLasso(LeastSquares):
    """z holds a copy of x for each group, so DᵀD is diagonal and groups shrink independently."""

    factor: RidgeFactor
    group_unit: jax.Array
    stretch: jax.Array  # The square root of DᵀD's diagonal, or 1 for a column in no group.
    groups: Groups = static()

    homogeneity: ClassVar = Homogeneity(data=(1, 2), degree=2, weights=5)
    factored: ClassVar = ("A", "sample_weight")

    @classmethod
    def of(cls, *data: chex.ArrayTree, **structure: Any) -> Self:
        raw, b, lam, weights, l2, sample_weight, counted = data
        groups = structure["groups"]
        table, b = Table.of(raw, sample_weight, l2, structure["free"], counted=counted).centred(b)
        (columns, owners), unit = _layout(groups), table.unit
        # A norm allows one scale for its whole group: the geometric mean of its columns'.
        logs = jax.ops.segment_sum(jnp.log(unit)[columns], owners, len(groups))
        group_unit = jnp.exp(logs / np.bincount(owners).astype(raw.dtype))
        squares = jax.ops.segment_sum((unit[columns] / group_unit[owners]) ** 2, columns, len(unit))
        stretch, group_unit = jnp.sqrt(nonzero(squares)), group_unit * table.gain
        factor = RidgeFactor.spectral(table.factored() / stretch[None])
        return cls(table, b, lam, weights, group_unit[owners], factor, group_unit, stretch, groups)

    def finishes(self, options: inputs.Options) -> tuple[Phase, ...]:
        (m, n), columns = self.table.A.shape, _layout(self.groups)[0]
        wide = max(m, _FEW_COLUMNS) < n and self._covers(len(columns))
        dual = (DualNewton(self, columns, self.stretch, self._each_sum),) if wide else ()
        return *dual, *super().finishes(options)

    def D(self, x: jax.Array) -> jax.Array:
        x, columns = x * self.table.x_unit, _layout(self.groups)[0]
        in_order = np.array_equal(columns, np.arange(len(columns)))
        return (x[: len(columns)] if in_order else x[columns]) / self.z_unit

    def solve(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return self.factor.solve(gradient / self.stretch, rho) / self.stretch

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        v = v + rho * z
        if jnp.ndim(rho):
            return self._split_unevenly(v, rho)
        norms, radii = self._norms(v), self._radii()
        inside = norms < radii
        shrink = jnp.where(inside, 1, jnp.where(inside, 1, radii) / nonzero(norms))
        y = v * self._to_entries(shrink)
        return (v - y) / rho, y

    def radii(self) -> jax.Array:
        return self._to_entries(self._radii())

    def norms(self, z: jax.Array) -> jax.Array:
        return self._to_entries(self._norms(z))

    def penalty(self, z: jax.Array) -> jax.Array:
        return jnp.sum(weighted(self._radii(), self._norms(z)))

    def dropped(self, z: jax.Array) -> jax.Array:
        zero = (self.norms(z) == 0) & (self.radii() > 0)
        return jnp.zeros(len(self.stretch), bool).at[_layout(self.groups)[0]].max(zero)

    def exact_D(self) -> jax.Array:
        return jax.nn.one_hot(_layout(self.groups)[0], len(self.stretch), dtype=self.b.dtype)

    def least_radius(self) -> jax.Array:
        return super().least_radius() if self._covers(len(self.stretch)) else 0 * self.b[0]

    def resolves(self, rho: jax.Array) -> jax.Array:
        values = self.factor.values
        least = rho + (0 if self.factor.wide else values[0])
        return least > RESOLVED * jnp.finfo(values.dtype).eps * values[-1]

    def remainder(self, point: Point, stationarity: jax.Array) -> jax.Array:
        # y alone can cancel s on the columns that are in a group, whatever A is like.
        x, _, y, _ = point.state
        s, cost = self.balanced(x, stationarity)
        error = self.centring_error(x)
        outside = self.overshoot(y - self.D(s / self.stretch**2), self.D(error / self.stretch**2))
        alone = outside * point.objective + tree.vdot(s, x)
        by_ridge = self.by_ridge(jnp.abs(s) + error)
        alone = jnp.fmin(alone if self._covers(self.table.n) else jnp.inf, by_ridge)
        return jnp.fmin(alone + cost, super().remainder(point, stationarity))

    def _covers(self, count: int) -> bool:
        return len(set(_layout(self.groups)[0])) == count

    def _split_unevenly(self, v: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`split` with a rho for each entry, as columns in very different units need.

        Then z = t·y and y = v/(1 + t·rho), with the t for each group that puts y on its sphere.
        The map from t to 1/‖y‖ is concave and nearly linear, so Newton's method rises to that t.
        """
        owners, count = _layout(self.groups)[1], len(self.groups)
        radii = self._radii()
        outside = (self._norms(v) >= radii) & (radii > 0)
        units = jnp.where(outside[owners], v / jnp.where(outside, radii, 1)[owners], 0)

        def newton(t: jax.Array, units: jax.Array) -> tuple[jax.Array, jax.Array]:
            shrink = 1 / (1 + t[owners] * rho)
            squares = (units * shrink) ** 2
            terms = jnp.stack([squares, squares * shrink * rho], axis=1)
            square, rate = jax.ops.segment_sum(terms, owners, count, indices_are_sorted=True).T
            miss = jnp.where(outside, root(square) - 1, 0)
            # At the root only `miss` has a say in the derivative, and that of 1/rate may overflow.
            return t + miss * lax.stop_gradient(square / nonzero(rate)), jnp.max(miss)

        fixed, eps = lax.stop_gradient(units), jnp.finfo(v.dtype).eps
        t = jax.ops.segment_max(jnp.maximum(jnp.abs(fixed) - 1, 0) / rho, owners, count)
        t, _, _ = lax.while_loop(
            lambda last: (last[1] > eps**0.5) & (last[2] < _SECULAR_STEPS),
            lambda last: (*newton(last[0], fixed), last[2] + 1),
            loop.varying((t, jnp.ones_like(t[0]), jnp.int32(0))),
        )
        # The last step carries the derivative.
        t = newton(t, units)[0][owners]
        y = v / (1 + t * rho)
        return jnp.where(radii[owners] > 0, t * y, v / rho), jnp.where(radii[owners] > 0, y, 0)

    def _radii(self) -> jax.Array:
        return product(self.lam, self.weights, self.group_unit)

    def _norms(self, z: jax.Array) -> jax.Array:
        return root(self._sums(z**2))

    def _each_sum(self, z: jax.Array) -> jax.Array:
        return self._to_entries(self._sums(z))

    def _sums(self, z: jax.Array) -> jax.Array:
        owners, count = _layout(self.groups)[1], len(self.groups)
        if size := _common_size(self.groups):  # A scatter costs several times as much.
            parts = z.reshape(count, size)
            return parts[:, 0] + parts[:, 1] if size == 2 else jnp.sum(parts, axis=1)
        return jax.ops.segment_sum(z, owners, count, indices_are_sorted=True)

    def _to_entries(self, values: jax.Array) -> jax.Array:
        """Each group's value, for each of its entries of z."""
        size = _common_size(self.groups)
        return jnp.repeat(values, size) if size else values[_layout(self.groups)[1]]


def paired(groups: Iterable[Iterable[int]]) -> Groups:
    """Groups of complex entries, as groups of their real and imaginary parts."""
    return tuple(tuple(2 * j + part for j in group for part in (0, 1)) for group in groups)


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
    intercept: bool = False,
    sample_weight: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
    fallback: bool = True,
) -> Solution:
    """Minimise ½‖Ax−b‖² + lam·Σ w_g‖x_g‖₂.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n), real or complex.
        b: Shape (..., m), real or complex.
        lam: Shape (...), at least 0.
        groups: A list of index lists, which may overlap. A column in no group is not penalised.
            A new list of groups compiles again.
        weights: Shape (..., len(groups)), at least 0. The default is 1.
        intercept: Whether to add an unpenalised constant to Ax, returned as `intercept`.
        sample_weight: Shape (..., m), at least 0 and not all 0. It multiplies each row's loss.

    Returns:
        A `Solution` in which `x` has shape (..., n) and is exactly zero on every dropped group.
        `z` is each group's x in turn, and `dual` holds the matching subgradients.
    """
    A = shapes.any_matrix("A", A, complex_ok=True)
    multi_task = (
        "Each then chooses its own groups. For columns that share one choice of features, "
        "see 'The multi-task lasso' in the manual's recipes."
    )
    data = {"A": Argument(A, 2), "b": shapes.target(A, b, complex_ok=True, if_columns=multi_task)}
    groups = _as_groups(groups, A.shape[-1])
    options = inputs.options(
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        rho=rho,
        relaxation=relaxation,
        history=history,
        fallback=fallback,
    )
    data["lam"] = shapes.penalty("lam", lam)
    data["weights"] = shapes.weights(weights, len(groups), "group")
    data["l2"] = shapes.ridge(0)
    data["sample_weight"] = shapes.sample_weight(A, sample_weight)
    data = shapes.densified(data)
    data[row_weights.COUNTED] = row_weights.counted_rows(data["A"], data["sample_weight"])
    free = add_intercept(data, intercept)
    groups = paired(groups) if embedding.is_needed(data) else groups
    return solve(GroupLasso, data, options, warm_start, groups=groups, free=free)
