"""What row weights and an intercept do to a lasso."""

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg.products import matmul
from jadmm.problems.intercept import typical, weighted_mean
from jadmm.problems.row_weights import masked
from jadmm.pytree import Module, static


class Rows(Module):
    """The map v ↦ √weights·(v − mean v), after which b and the columns pose a plain lasso.

    Attributes:
        weights: One for each row, or ``None``.
        centred: Whether there is an intercept. If not, no mean is taken away.
        varied: Whether a batch has more sets of weights than matrices.
        counted: With weights, the rows of the matrix that count. See `row_weights`.
    """

    weights: jax.Array | None
    centred: bool = static()
    varied: bool = static()
    counted: jax.Array | None = None

    def __call__(self, v: jax.Array) -> jax.Array:
        return self.weighted(v - self.mean(v) if self.centred else v)

    def adjoint(self, r: jax.Array) -> jax.Array:
        """The transposed map."""
        v = self.weighted(r)
        if not self.centred:
            return v
        return v - (1 if self.weights is None else self.weights) * (jnp.sum(v) / self.total(v))

    def weighted(self, v: jax.Array) -> jax.Array:
        """√weights·v along the last axis."""
        return v if self.weights is None else v * jnp.broadcast_to(jnp.sqrt(self.weights), v.shape)

    def total(self, like: jax.Array) -> chex.Numeric:
        """The sum of the weights."""
        return len(like) if self.weights is None else jnp.sum(self.weights)

    def mean(self, data: jax.Array) -> jax.Array:
        """The weighted mean of a vector, or of each column."""
        sums = jnp.sum(data, axis=0) if self.weights is None else matmul(self.weights, data)
        return sums / self.total(data)

    def origin(self, data: jax.Array) -> jax.Array | None:
        """For an intercept, a constant near that mean. All who share a matrix share its origin."""
        if not self.centred:
            return None
        if self.weights is None:
            middle = typical(data)
            return middle + self.mean(lax.stop_gradient(data) - middle[None])
        return typical(data, self.counted) if data.ndim == 2 else weighted_mean(data, self.weights)

    def shifted(self, A: jax.Array, origin: jax.Array | None) -> jax.Array:
        """A matrix less its origin, with zeros in the rows that do not count."""
        return masked(A if origin is None else A - origin[None], self.counted)
