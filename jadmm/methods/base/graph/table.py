"""A table's columns at a common length, and their singular vectors."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm.linalg import lapack
from jadmm.linalg.maps import Dense
from jadmm.methods.base.scaling import column_norms, constant
from jadmm.prox.numerics import reciprocal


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
    def of(cls, A: jax.Array, x_ndim: int, by_column: bool, copy: float) -> Self:
        """The columns have their own lengths if `by_column`, and else their geometric mean."""
        lengths, sizes = column_norms(A), jnp.abs(constant(A))
        count = jnp.maximum(jnp.sum(sizes > 0, 0), 1).astype(sizes.dtype)
        typical = count**0.5 * jnp.exp(jnp.sum(jnp.log(jnp.where(sizes > 0, sizes, 1)), 0) / count)
        if not by_column:
            lengths = jnp.exp(jnp.mean(jnp.log(lengths)))
        _, values, Vt = lapack.svd(constant(A) / jnp.reshape(lengths, (1, -1)))
        shape = (-1,) + (1,) * (x_ndim - 1)
        lengths = lengths.reshape(shape) if by_column else lengths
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
