"""The projection on a product of cones, and functions of its Jacobian J.

Cones of one kind and size form a group, which is projected at once. The solver keeps its rows in
the order of `Product.order`, in which a group is an array with a column for each cone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import prox
from jadmm.linalg.products import matmul
from jadmm.problems.conic.cones import Cones
from jadmm.prox import eigen, exponential
from jadmm.prox.numerics import nonzero

Map = Callable[[jax.Array], jax.Array]


class Jacobian(Protocol):
    """J on one group, by its eigenvalues, which lie in [0, 1], and its eigenvectors."""

    def apply(self, fn: Map, u: jax.Array) -> jax.Array:
        """fn(J)·u."""


#: The projections on the cones and on their polars, and the Jacobian of the first.
_Parts = tuple[jax.Array, jax.Array, Jacobian]


class _Diagonal(NamedTuple):
    slopes: jax.Array

    def apply(self, fn: Map, u: jax.Array) -> jax.Array:
        return fn(self.slopes) * u


class _TwoAxes(NamedTuple):
    """See `exponential.Decomposition`."""

    axes: tuple[jax.Array, jax.Array]
    slopes: tuple[jax.Array, jax.Array, jax.Array]

    def apply(self, fn: Map, u: jax.Array) -> jax.Array:
        *gains, rest = map(fn, self.slopes)
        result = rest[None] * u
        for axis, gain in zip(self.axes, gains, strict=True):
            result += ((gain - rest) * jnp.sum(axis * u, 0))[None] * axis
        return result


class _Congruence(NamedTuple):
    """J scales each entry of a matrix in the basis Q."""

    Q: jax.Array
    slopes: jax.Array

    def apply(self, fn: Map, u: jax.Array) -> jax.Array:
        Q, Qt = self.Q, self.Q.mT
        turned = matmul(matmul(_matrices(u), Q).mT, Q)
        return _triangles(matmul(matmul(fn(self.slopes) * turned, Qt).mT, Qt))


def _zero(v: jax.Array) -> _Parts:
    return jnp.zeros_like(v), v, _Diagonal(jnp.zeros_like(v))


def _nonnegative(v: jax.Array) -> _Parts:
    return jnp.where(v > 0, v, 0), jnp.where(v > 0, 0, v), _Diagonal((v > 0).astype(v.dtype))


def _second_order(v: jax.Array) -> _Parts:
    norm = jnp.sqrt(jnp.sum(v[1:] ** 2, 0, keepdims=True))
    direction, one = v[1:] / nonzero(norm), jnp.ones_like(norm)
    up, down = (jnp.concatenate([one, side]) / math.sqrt(2) for side in (direction, -direction))
    high, low = (v[:1] + norm) / math.sqrt(2), (v[:1] - norm) / math.sqrt(2)
    inner = jnp.where(low > 0, v, jnp.maximum(high, 0) * up)
    polar = jnp.where(high > 0, jnp.minimum(low, 0) * down, v)
    slopes = _slope(high, high)[0], _slope(low, low)[0], _slope(high, low)[0]
    return inner, polar, _TwoAxes((up, down), slopes)


def _semidefinite(v: jax.Array) -> _Parts:
    values, Q = jax.vmap(eigen.eigh)(_matrices(v))
    inner, polar = (
        _triangles(matmul(Q * part(values, 0)[:, None], Q.mT))
        for part in (jnp.maximum, jnp.minimum)
    )
    return inner, polar, _Congruence(Q, _slope(values[:, None], values[:, :, None]))


def _exponential(v: jax.Array) -> _Parts:
    inner, polar, axes, slopes = exponential.decompose(v)
    return inner, polar, _TwoAxes(axes, slopes)


def _slope(a: jax.Array, b: jax.Array) -> jax.Array:
    """The slope of max(·, 0) between a and b."""
    return (jnp.maximum(a, 0) + jnp.maximum(b, 0)) / nonzero(jnp.abs(a) + jnp.abs(b))


def _matrices(v: jax.Array) -> jax.Array:
    """The stack of symmetric matrices whose scaled triangles are the columns of v."""
    k = math.isqrt(2 * len(v))
    places = np.zeros((k, k), np.int32)
    places[np.triu_indices(k)] = places.T[np.triu_indices(k)] = np.arange(len(v))
    return v.T[:, places] * np.where(np.eye(k), 1, math.sqrt(0.5)).astype(v.dtype)[None]


def _triangles(stack: jax.Array) -> jax.Array:
    i, j = np.triu_indices(stack.shape[-1])
    return (stack[:, i, j] * np.where(i == j, 1, math.sqrt(2)).astype(stack.dtype)[None]).T


# Where a norm or an eigenvector has no derivative, the catalogue's projections still have theirs.
_DIFFERENTIABLE: dict[Callable, Map] = {
    _second_order: lambda v: jax.vmap(prox.SecondOrderCone().nearest, 1, 1)(v),
    _semidefinite: lambda v: _triangles(jax.vmap(prox.PSDCone().nearest)(_matrices(v))),
}


class Split(NamedTuple):
    """A vector as s − y, with s in the cones, y in their duals and sᵀy = 0. J is ∂s/∂(s − y)."""

    s: jax.Array
    y: jax.Array
    jacobians: tuple[Jacobian, ...]


@dataclasses.dataclass(frozen=True)
class Product:
    """The operations on all of the cones."""

    cones: Cones

    @functools.cached_property
    def _groups(self) -> list[tuple[Callable[[jax.Array], _Parts], np.ndarray]]:
        """Each group's projection, and the user's rows that it takes."""
        cones = self.cones
        listed = [(_zero, 1)] * cones.zero + [(_nonnegative, 1)] * cones.nonnegative
        listed += [(_second_order, size) for size in cones.second_order]
        listed += [(_semidefinite, k * (k + 1) // 2) for k in cones.psd]
        listed += [(_exponential, 3)] * cones.exponential
        groups: dict[tuple, list[range]] = {}
        start = 0
        for kind, size in listed:
            groups.setdefault((kind, size), []).append(range(start, start := start + size))
        return [(kind, np.array(rows, np.int32).T) for (kind, _), rows in groups.items()]

    @property
    def order(self) -> np.ndarray:
        """The user's rows, in the solver's order."""
        return np.concatenate([rows.ravel() for _, rows in self._groups])

    @property
    def is_nonnegative(self) -> np.ndarray:
        """Which rows are in the non-negative cone."""
        row = self.order - self.cones.zero
        return (row >= 0) & (row < self.cones.nonnegative)

    def split(self, v: jax.Array) -> Split:
        """Moreau's decomposition of v. It is not meant to be differentiated."""
        parts = [kind(u) for (kind, _), u in zip(self._groups, self._apart(v), strict=True)]
        inner, polar, jacobians = zip(*parts, strict=True)
        return Split(_joined(inner), -_joined(polar), jacobians)

    def nearest(self, v: jax.Array) -> jax.Array:
        """The s of `split`, with derivatives of every order."""
        return _joined(
            [
                _DIFFERENTIABLE[kind](u) if kind in _DIFFERENTIABLE else kind(u)[0]
                for (kind, _), u in zip(self._groups, self._apart(v), strict=True)
            ]
        )

    def apply(self, fn: Map, at: Split, u: jax.Array) -> jax.Array:
        """fn(J)·u."""
        return _joined([J.apply(fn, v) for J, v in zip(at.jacobians, self._apart(u), strict=True)])

    def largest(self, u: jax.Array) -> jax.Array:
        """For each row, the largest entry of u in the row's cone."""
        return _joined([jnp.broadcast_to(v.max(0, keepdims=True), v.shape) for v in self._apart(u)])

    def _apart(self, v: jax.Array) -> list[jax.Array]:
        shapes = [rows.shape for _, rows in self._groups]
        parts = jnp.split(v, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _joined(parts: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate([part.ravel() for part in parts])
