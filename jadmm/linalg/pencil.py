"""One factor of H + rho·G that serves every rho, for positive semidefinite H and G."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import lapack
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.pytree import Module


class Pencil(Module):
    """A basis Q in which both are diagonal: QᵀHQ = diag(h) and QᵀGQ = diag(g).

    Directions that both annihilate are left out. No derivative flows through the factor.
    """

    Q: jax.Array
    h: jax.Array
    g: jax.Array

    @classmethod
    def of(cls, H: jax.Array, G: jax.Array) -> Self:
        """Whiten the sum, then rotate to the eigenvectors of G."""
        H, G = lax.stop_gradient((H, G))
        noise = 4 * jnp.finfo(H.dtype).eps
        weight = _positive(jnp.trace(H)) / _positive(jnp.trace(G))
        both = H + weight * G
        # A unit diagonal keeps the digits of variables in small units.
        scale = lax.rsqrt(_positive(jnp.diagonal(both)))
        values, vectors = lapack.eigh(scale[:, None] * both * scale[None])
        kept = values > noise * values[-1]
        W = scale[:, None] * vectors * jnp.where(kept, lax.rsqrt(_positive(values)), 0)[None]
        share, turn = lapack.eigh(matmul(W.T, matmul(weight * G, W)))
        Q, share = matmul(W, turn), jnp.clip(share, 0, 1)
        # Rounding must not make either part too small, which would overshoot at an extreme rho.
        return cls(Q, 1 - share + noise, (share + noise) / weight)

    def solve(self, rhs: jax.Array, rho: jax.Array) -> jax.Array:
        """(H + rho·G)⁺·rhs."""
        Q, h, g = (part.astype(rhs.dtype) for part in (self.Q, self.h, self.g))
        return matvec(Q, rmatvec(Q, rhs) / (h + rho * g))


def _positive(value: jax.Array) -> jax.Array:
    return jnp.where(value > 0, value, 1)
