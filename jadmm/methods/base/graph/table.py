"""A table's columns at a common length, and their singular vectors."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm.linalg import lapack
from jadmm.linalg.maps import Dense
from jadmm.methods.base.scaling import column_norms, constant


class Table(NamedTuple):
    """A/lengths = U·diag(values)·Vᵀ. Nothing here has a derivative, or depends on the functions.

    Attributes:
        lengths: One for each column, shaped to broadcast against x, or one for all of them.
        values: Shaped likewise, for the rows of Vᵀ.
        copy: The weight of x's copy, beside columns of unit length.
    """

    lengths: jax.Array
    values: jax.Array
    Vt: Dense
    copy: float

    @classmethod
    def of(cls, A: jax.Array, x_ndim: int, by_column: bool) -> Self:
        """The columns have their own lengths if `by_column`, and else their geometric mean."""
        m, n = A.shape
        lengths = column_norms(A)
        if not by_column:
            lengths = jnp.exp(jnp.mean(jnp.log(lengths)))
        _, values, Vt = lapack.svd(constant(A) / jnp.reshape(lengths, (1, -1)))
        shape = (-1,) + (1,) * (x_ndim - 1)
        # A smooth loss suits a weight of 1. At a kink only about n rows hold x, which suits √(n/m).
        copy = min(n / m, 1) ** 0.25
        lengths = lengths.reshape(shape) if by_column else lengths
        return cls(lengths, values.reshape(shape), Dense(Vt), copy)

    @property
    def weights(self) -> jax.Array:
        """The diagonal of the W in ‖Wx‖² + ‖z‖², the norm in which the method projects."""
        return self.copy * self.lengths

    @property
    def norm(self) -> jax.Array:
        """That of A/lengths, or 1 for a table of zeros."""
        return jnp.maximum(jnp.max(self.values), 1)

    def solve(self, pull: jax.Array) -> jax.Array:
        """(W² + AᵀA)⁻¹·pull, for a pull in the range of Aᵀ."""
        parts = self.Vt(pull / self.lengths) / (self.values**2 + self.copy**2)
        return self.Vt.adjoint(parts, pull) / self.lengths
