"""A factor for the systems (AᵀA + rho·I)x = r that least squares meets at every step.

It works on the smaller of AᵀA and AAᵀ, and writes the inverse of (that + rho·I) as
Q·diag(gain)·Qᵀ, so that a step is two matrix products. No derivative flows through it.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import lapack
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.pytree import Module


def small_gram(A: jax.Array) -> jax.Array:
    """AAᵀ if A is wide, else AᵀA."""
    return matmul(A, A.T) if A.shape[0] < A.shape[1] else matmul(A.T, A)


class RidgeFactor(Module):
    """Q and the diagonal that invert the small Gram matrix plus rho·I.

    Attributes:
        Q: Square, of the size of the small Gram matrix.
        values: The gain is 1/(values + rho).
        basis: AᵀQ if A is wide, else Q.
        basis_t: Its transpose, stored because a product with a transposed operand is slower.
    """

    Q: jax.Array
    values: jax.Array
    basis: jax.Array
    basis_t: jax.Array

    @classmethod
    def spectral(cls, A: jax.Array) -> Self:
        """Factor by eigenvalues. It serves every rho, so one factor serves a whole batch."""
        A = lax.stop_gradient(A)
        values, Q = lapack.eigh(small_gram(A))
        basis = matmul(A.T, Q) if A.shape[0] < A.shape[1] else Q
        return cls(Q, jnp.maximum(values, 0), basis, basis.T)

    @property
    def wide(self) -> bool:
        """Whether A has more columns than rows."""
        return self.basis.shape[0] > self.basis.shape[1]

    def project(self, b: jax.Array, At_b: jax.Array) -> jax.Array:
        """The right-hand side in the factor's coordinates, as `minimise` takes it."""
        return rmatvec(self.Q, b if self.wide else At_b)

    def minimise(self, projected: jax.Array, v: jax.Array, rho: jax.Array) -> jax.Array:
        """argmin ½‖Ax−b‖² + (rho/2)‖x−v‖²."""
        seen = rmatvec(self.basis, v)
        if self.wide:
            return v + rmatvec(self.basis_t, (projected - seen) / (self.values + rho))
        return rmatvec(self.basis_t, (projected + rho * seen) / (self.values + rho))

    def solve(self, rhs: jax.Array, rho: jax.Array) -> jax.Array:
        """(AᵀA + rho·I)⁻¹·rhs."""
        inner = matvec(self.basis, rmatvec(self.basis, rhs) / (self.values + rho))
        return (rhs - inner) / rho if self.wide else inner
