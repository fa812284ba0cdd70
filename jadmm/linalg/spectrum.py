"""The eigenvalues of a Hessian, with their digits kept whatever the units of its variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import tree
from jadmm.linalg.precise import power_of_two
from jadmm.linalg.products import matmul

# Variables whose curvatures differ by less than this are left as they are.
_EVEN = 64


def balancing(diagonal: jax.Array) -> jax.Array:
    """Powers of two s for which s²·diagonal is nearly constant: all 1 if it already is."""
    diagonal = lax.stop_gradient(diagonal)
    usable = (diagonal > 0) & (diagonal < jnp.inf)
    least = jnp.min(diagonal, initial=jnp.inf, where=usable)
    most = jnp.max(diagonal, initial=0, where=usable)
    scales = power_of_two(jnp.sqrt(jnp.sqrt(least) * jnp.sqrt(most)) * lax.rsqrt(2 * diagonal))
    return jnp.where(usable & (most > _EVEN * least), scales, 1)


class Spectrum(NamedTuple):
    """H = S⁻¹·V·diag(roots²)·Vᵀ·S⁻¹, for S = diag(scales). Its points are columns of matrices.

    Attributes:
        scales: A column, from `balancing`.
        roots: A column, with zeros for the values that were only rounding.
        vectors: V, with a column of zeros for each zero root.
    """

    scales: jax.Array
    roots: jax.Array
    vectors: jax.Array

    @classmethod
    def of(cls, scales: jax.Array, roots: jax.Array, V: jax.Array, noise: float) -> "Spectrum":
        """Drop the roots below this share of the largest."""
        kept = roots > noise * jnp.max(roots, initial=0)
        return cls(scales[:, None], jnp.where(kept, roots, 0)[:, None], jnp.where(kept[None], V, 0))

    def whiten(self, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The w with ‖w‖² = slopeᵀ·H⁺·slope, and the scaled slope along H's null space."""
        slope = self.scales * slope
        seen = matmul(self.vectors.T, slope)
        flat = jnp.where(self.has_null_space(), slope - matmul(self.vectors, seen), 0)
        return seen / jnp.where(self.roots > 0, self.roots, 1), flat

    def reach(self, x: jax.Array) -> jax.Array:
        """The norm of x in the scaled variables."""
        return tree.norm(x / self.scales)

    def has_null_space(self) -> jax.Array:
        """Whether H is singular, as far as the dtype can tell."""
        return jnp.any(self.roots == 0) | (len(self.roots) < len(self.scales))
