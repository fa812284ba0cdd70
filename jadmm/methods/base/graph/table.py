"""A table's columns at a common length, and their singular vectors."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import prox
from jadmm.linalg import lapack
from jadmm.linalg.maps import Dense
from jadmm.methods.base.excess import unwrapped
from jadmm.methods.base.scaling import column_norms, constant
from jadmm.prox.numerics import reciprocal
from jadmm.prox.rescaled import is_entrywise


def ties_of(f: prox.Function, shape: tuple[int, ...]) -> np.ndarray | None:
    """A label for each row of an x of this shape. f's prox needs one step for all of a label."""
    labels, inner = np.arange(shape[0]), unwrapped(f, prox.Scaled, prox.Shifted)
    if not isinstance(inner, prox.GroupL2):
        return labels if is_entrywise(f) else None
    inner.check(np.empty(shape, bool))
    is_tied = np.zeros(shape[0], bool)
    for group in filter(None, inner.groups):
        rows = np.unravel_index(group, shape)[0]
        joined = np.isin(labels, labels[rows]) if is_tied[rows].any() else rows
        labels[joined], is_tied[rows] = labels[rows[0]], True
    return labels


class Table(NamedTuple):
    """A/lengths = U·diag(values)·Vᵀ. Nothing here has a derivative, or depends on the functions.

    Attributes:
        lengths: One for each column, shaped to broadcast against x, or one for all of them.
        typical: Each column's length if all its nonzeros had their geometric mean, which a few
            wild entries hardly move.
        values: Shaped likewise, for the rows of Vᵀ.
        copy: The weight of x's copy, beside columns of unit length.
    """

    lengths: jax.Array
    typical: jax.Array
    values: jax.Array
    Vt: Dense
    copy: float

    @classmethod
    def of(cls, A: jax.Array, x_ndim: int, ties: np.ndarray | None, copy: float) -> Self:
        """Columns with one label in `ties` get their geometric mean length. ``None`` ties all."""
        lengths, sizes = column_norms(A), jnp.abs(constant(A))
        count = jnp.maximum(jnp.sum(sizes > 0, 0), 1).astype(sizes.dtype)
        typical = count**0.5 * jnp.exp(jnp.sum(jnp.log(jnp.where(sizes > 0, sizes, 1)), 0) / count)
        if ties is None:
            lengths = jnp.exp(jnp.mean(jnp.log(lengths)))
        elif (counts := np.bincount(ties)).max() > 1:
            logs = jax.ops.segment_sum(jnp.log(lengths), ties, len(counts))
            lengths = jnp.exp(logs[ties] / counts[ties].astype(logs.dtype))
        _, values, Vt = lapack.svd(constant(A) / jnp.reshape(lengths, (1, -1)))
        shape = (-1,) + (1,) * (x_ndim - 1)
        lengths = lengths if ties is None else lengths.reshape(shape)
        return cls(lengths, typical.reshape(shape), values.reshape(shape), Dense(Vt), copy)

    @property
    def weights(self) -> jax.Array:
        """The diagonal of the W in ‖Wx‖² + ‖z‖², the norm in which the method projects."""
        return self.copy * self.lengths

    @property
    def norm(self) -> jax.Array:
        """That of A/lengths, or 1 for a table of zeros."""
        return jnp.maximum(jnp.max(self.values), 1)

    def felt_lengths(self, A: Dense, y: jax.Array) -> jax.Array:
        """The columns' lengths with each row weighted by its loss's slope y, or else `typical`."""
        shares = y**2 * reciprocal(jnp.mean(y**2))
        squares = Dense((A.entries / self.lengths.reshape(1, -1)) ** 2).adjoint(shares, y)
        return jnp.maximum(self.lengths * jnp.sqrt(squares), self.typical)

    def solve(self, pull: jax.Array) -> jax.Array:
        """(W² + AᵀA)⁻¹·pull, for a pull in the range of Aᵀ."""
        parts = self.Vt(pull / self.lengths) / (self.values**2 + self.copy**2)
        return self.Vt.adjoint(parts, pull) / self.lengths
