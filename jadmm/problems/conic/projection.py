"""The projection on a product of cones, and functions of its Jacobian J.

Cones of one kind and size form a group, which is projected at once. The solver keeps its rows in
the order of `Product.order`, in which a group is an array with a column for each cone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import prox
from jadmm.linalg.products import matmul
from jadmm.problems.conic import smooth_split, spectral
from jadmm.problems.conic.cones import Cones
from jadmm.problems.conic.spectral import Map, Spectral, matrices, triangles
from jadmm.prox import eigen, exponential, power
from jadmm.prox.numerics import nonzero

#: The projections on the cones and on their polars, and the Jacobian of the first.
_Parts = tuple[jax.Array, jax.Array, Spectral]


def _zero(v: jax.Array) -> _Parts:
    return jnp.zeros_like(v), v, spectral.Diagonal(jnp.zeros_like(v))


def _nonnegative(v: jax.Array) -> _Parts:
    slopes = (v > 0).astype(v.dtype)
    return jnp.where(v > 0, v, 0), jnp.where(v > 0, 0, v), spectral.Diagonal(slopes)


def _second_order(v: jax.Array) -> _Parts:
    norm, up, down = spectral.second_order_axes(v)
    high, low = (v[:1] + norm) / math.sqrt(2), (v[:1] - norm) / math.sqrt(2)
    inner = jnp.where(low > 0, v, jnp.maximum(high, 0) * up)
    polar = jnp.where(high > 0, jnp.minimum(low, 0) * down, v)
    slopes = _slope(high, high)[0], _slope(low, low)[0], _slope(high, low)[0]
    return inner, polar, spectral.TwoAxes((up, down), slopes)


def _semidefinite(v: jax.Array) -> _Parts:
    values, Q = jax.vmap(eigen.eigh)(matrices(v))
    inner, polar = (
        triangles(matmul(Q * part(values, 0)[:, None], Q.mT)) for part in (jnp.maximum, jnp.minimum)
    )
    return inner, polar, spectral.Congruence(Q, _slope(values[:, None], values[:, :, None]))


def _exponential(v: jax.Array) -> _Parts:
    inner, polar, axes, slopes = exponential.decompose(v)
    return inner, polar, spectral.TwoAxes(axes, slopes)


def _power(v: jax.Array, exponents: np.ndarray) -> _Parts:
    inner, polar, axes, slopes = power.decompose(v, exponents)
    return inner, polar, spectral.TwoAxes(axes, slopes)


def _slope(a: jax.Array, b: jax.Array) -> jax.Array:
    """The slope of max(·, 0) between a and b."""
    return (jnp.maximum(a, 0) + jnp.maximum(b, 0)) / nonzero(jnp.abs(a) + jnp.abs(b))


_PROJECTIONS: dict[str, Callable[..., _Parts]] = {
    "zero": _zero,
    "nonnegative": _nonnegative,
    "second_order": _second_order,
    "psd": _semidefinite,
    "exponential": _exponential,
    "power": _power,
}
# Where a norm or an eigenvector has no derivative, the catalogue's projections still have theirs.
_DIFFERENTIABLE: dict[str, Map] = {
    "second_order": lambda v: jax.vmap(prox.SecondOrderCone().nearest, 1, 1)(v),
    "psd": lambda v: triangles(jax.vmap(prox.PSDCone().nearest)(matrices(v))),
}


class Split(NamedTuple):
    """A vector as s − y, with s in the cones, y in their duals and sᵀy = 0. J is ∂s/∂(s − y)."""

    s: jax.Array
    y: jax.Array
    jacobians: tuple[Spectral, ...]


class Group(NamedTuple):
    """Cones of one size, with their field of `Cones`, and a column of the user's rows for each.

    Its `parameters` are what else defines them: for power cones, an array of exponents.
    """

    kind: str
    rows: np.ndarray
    parameters: tuple[np.ndarray, ...]

    def split(self, v: jax.Array, mu: jax.Array | None) -> _Parts:
        """`Product.split`, for this group."""
        if mu is not None and self.kind in smooth_split.SPLITS:
            return smooth_split.SPLITS[self.kind](v, mu)
        return _PROJECTIONS[self.kind](v, *self.parameters)

    def nearest(self, v: jax.Array, mu: jax.Array | None) -> jax.Array:
        """`Product.nearest`, for this group."""
        if self.kind not in _DIFFERENTIABLE:
            return self.split(v, mu)[0]
        return _DIFFERENTIABLE[self.kind](v) if mu is None else smooth_split.INNER[self.kind](v, mu)


@dataclasses.dataclass(frozen=True)
class Product:
    """The operations on all of the cones."""

    cones: Cones

    @functools.cached_property
    def groups(self) -> list[Group]:
        """In the solver's order."""
        cones = self.cones
        listed = [("zero", 1)] * cones.zero + [("nonnegative", 1)] * cones.nonnegative
        listed += [("second_order", size) for size in cones.second_order]
        listed += [("psd", k * (k + 1) // 2) for k in cones.psd]
        listed += [("exponential", 3)] * cones.exponential + [("power", 3)] * len(cones.power)
        groups: dict[tuple, list[range]] = {}
        start = 0
        for kind, size in listed:
            groups.setdefault((kind, size), []).append(range(start, start := start + size))
        parameters = {"power": (np.array(cones.power),)}
        return [
            Group(kind, np.array(rows, np.int32).T, parameters.get(kind, ()))
            for (kind, _), rows in groups.items()
        ]

    @property
    def order(self) -> np.ndarray:
        """The user's rows, in the solver's order."""
        return np.concatenate([group.rows.ravel() for group in self.groups])

    @property
    def is_nonnegative(self) -> np.ndarray:
        """Which rows are in the non-negative cone."""
        row = self.order - self.cones.zero
        return (row >= 0) & (row < self.cones.nonnegative)

    def is_row_of(self, kind: str, index: int) -> np.ndarray:
        """Which rows have this index in a cone of this kind, of those with several rows."""
        marks = [np.zeros(group.rows.shape, bool) for group in self.groups]
        for group, mark in zip(self.groups, marks, strict=True):
            if group.kind == kind and len(mark) > 1:
                mark[index] = True
        return np.concatenate([mark.ravel() for mark in marks])

    @property
    def partners(self) -> np.ndarray:
        """The row that each is mixed with by a change of `frame`, or else the row itself."""
        partners = np.arange(self.cones.rows, dtype=np.int32)
        for kind in ("second_order", "exponential"):
            first, second = self.is_row_of(kind, 0), self.is_row_of(kind, 1)
            partners[first], partners[second] = partners[second], partners[first]
        return partners

    def split(self, v: jax.Array, mu: jax.Array | None = None) -> Split:
        """Moreau's decomposition of v, or with mu a smooth one. It is not to be differentiated."""
        pairs = zip(self.groups, self.apart(v), strict=True)
        inner, polar, jacobians = zip(*(group.split(u, mu) for group, u in pairs), strict=True)
        return Split(joined(inner), -joined(polar), jacobians)

    def nearest(self, v: jax.Array, mu: jax.Array | None = None) -> jax.Array:
        """The s of `split`, with derivatives of every order."""
        pairs = zip(self.groups, self.apart(v), strict=True)
        return joined([group.nearest(u, mu) for group, u in pairs])

    def apply(self, fn: Map, maps: Sequence[Spectral], u: jax.Array) -> jax.Array:
        """fn(M)·u, where M has one of the `maps` for each group."""
        return joined([M.apply(fn, v) for M, v in zip(maps, self.apart(u), strict=True)])

    def largest(self, u: jax.Array) -> jax.Array:
        """For each row, the largest entry of u in the row's cone."""
        return joined([jnp.broadcast_to(v.max(0, keepdims=True), v.shape) for v in self.apart(u)])

    def apart(self, v: jax.Array) -> list[jax.Array]:
        """Each group's share of a vector."""
        shapes = [group.rows.shape for group in self.groups]
        parts = jnp.split(v, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def joined(parts: Sequence[jax.Array]) -> jax.Array:
    """The inverse of `Product.apart`."""
    return jnp.concatenate([part.ravel() for part in parts])
