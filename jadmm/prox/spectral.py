"""Functions of a matrix's eigenvalues or singular values."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg.lapack import cholesky
from jadmm.linalg.products import matmul
from jadmm.prox.domains import Cone, Homogeneous, near
from jadmm.prox.eigen import eigh, floored_root, positive_root, svd, symmetric_part
from jadmm.prox.function import (
    Function,
    as_point,
    check_matrix,
    check_scalar,
    is_complex,
    like,
    non_negative,
    rounding,
)
from jadmm.prox.numerics import nonzero, significant, weighted, with_value
from jadmm.pytree import as_leaf


class PSDCone(Cone):
    """The set of symmetric positive semidefinite matrices."""

    def nearest(self, x: Any) -> jax.Array:
        self.check(x)
        return _lift(as_point(x), 0)

    def nearest_dual(self, y: Any) -> jax.Array:
        y = as_point(y)
        # A product that is fused into y − yᵀ leaves a symmetric part of one rounding of y.
        skew = (y - y.T) / 2
        return (skew - skew.T) / 2 - self.nearest(-y)

    def check(self, x: Any) -> None:
        check_matrix(self, x, square=True)


class NegLogDet(Function):
    """f(X) = −log det X for symmetric positive definite X, and +∞ for any other square matrix."""

    def __call__(self, x: Any) -> jax.Array:
        x, matrix = as_point(x), self.nearest(x)
        pivots = jnp.diagonal(cholesky(lax.stop_gradient(matrix)))
        inside = near(x, matrix) & jnp.all(pivots > 0)
        factor = cholesky(jnp.where(inside, matrix, jnp.eye(len(x), dtype=x.dtype)))
        value = with_value(jnp.sum(jnp.log(jnp.diagonal(factor))), jnp.sum(jnp.log(pivots)))
        return jnp.where(inside, -2 * value, jnp.inf)

    def prox(self, v: Any, step: Any) -> jax.Array:
        self.check(v)
        return _lift(as_point(v), step)

    def conjugate(self, y: Any) -> jax.Array:
        """−n − log det(−Y), of Y's symmetric part."""
        y = self.nearest(y)
        return self(-y) - len(y)

    def conjugate_prox(self, v: Any, step: Any) -> jax.Array:
        v = as_point(v)
        return (v - v.T) / 2 - self.prox(-v, step)

    def nearest(self, x: Any) -> jax.Array:
        self.check(x)
        return symmetric_part(as_point(x))

    def check(self, x: Any) -> None:
        check_matrix(self, x, square=True)


def _lift(v: jax.Array, shift: Any) -> jax.Array:
    """Map each eigenvalue of v's symmetric part to the root x ≥ 0 of x·(x−value) = shift."""
    v, shift = symmetric_part(v), like(shift, v)
    values, Q = eigh(v)
    turned = matmul(matmul(Q.T, v), Q)
    exact = jnp.diagonal(positive_root(turned, shift, values))
    # Second derivatives at the cone's kink would be the reciprocal of rounding errors.
    cleaned = jnp.where(significant(values, 1) | (shift > 0), values, 0)
    formula = matmul(matmul(Q, positive_root(turned, shift, cleaned)), Q.T)
    return symmetric_part(with_value(formula, matmul(Q * exact[None], Q.T)))


class Nuclear(Homogeneous):
    """f(X) = weight·(the sum of X's singular values), for a matrix of any shape."""

    weight: Any = 1.0

    def __call__(self, x: Any) -> jax.Array:
        if is_complex(x := as_leaf(x)):
            return self(self._as_real(x)) / 2
        x = self._matrix(x)
        x = x.T if x.shape[0] < x.shape[1] else x
        U, values, Vt = svd(x)
        unit = nonzero(values[0])
        # Derivatives are those of the nonzero values' sum, which is smooth while the rank holds.
        floor = jnp.min(jnp.where(values / unit > rounding(x), values / unit, 1)) / 2
        columns = with_value(matmul(x, Vt.T), U * values[None]) / unit
        total = unit * jnp.trace(floored_root(columns, values / unit, floor)[0])
        return weighted(like(self.weight, x), with_value(total, jnp.sum(values)))

    def prox(self, v: Any, step: Any) -> jax.Array:
        if is_complex(v := as_leaf(v)):
            columns = self.prox(self._as_real(v), step)[:, : v.shape[1]]
            return lax.complex(*jnp.split(columns, 2))
        v = self._matrix(v)
        return _split(v, like(self.weight, v) * like(step, v))[0]

    def nearest_dual(self, y: Any) -> jax.Array:
        y = self._matrix(y)
        return _split(y, like(self.weight, y))[1]

    def check(self, x: Any) -> None:
        check_scalar(self, "weight")
        check_matrix(self, x, square=False)

    def valid(self) -> jax.Array:
        return non_negative(self.weight)

    def _matrix(self, x: Any) -> jax.Array:
        self.check(x)
        return as_point(x)

    def _as_real(self, x: jax.Array) -> jax.Array:
        """The real matrix that acts as a complex one does. It has each singular value twice."""
        self.check(x)
        return jnp.block([[x.real, -x.imag], [x.imag, x.real]])


def _split(v: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
    """v as the sum of two matrices: its singular values above `level`, and up to it."""
    if v.shape[0] < v.shape[1]:
        above, below = _split(v.T, level)
        return above.T, below.T
    U, values, Vt = svd(v)
    fixed = lax.stop_gradient(level)
    # Squares of these units stay in range, and any level above every value has the same effect.
    unit = jnp.where(values[0] > 0, values[0], jnp.where(fixed < jnp.inf, nonzero(fixed), 1))
    floor = jnp.where(fixed > 2 * unit, 2 * unit, level) / unit
    columns = with_value(matmul(v, Vt.T), U * values[None])
    share = floor * floored_root(columns / unit, values / unit, floor)[1]
    diagonal = jnp.where(values < fixed, 1, fixed / nonzero(values))

    def part(share: jax.Array, diagonal: jax.Array, values: jax.Array) -> jax.Array:
        formula = matmul(matmul(columns, with_value(share, jnp.diag(diagonal))), Vt)
        return with_value(formula, matmul(U * values[None], Vt))

    return (
        part(-share, 1 - diagonal, jnp.maximum(values - fixed, 0)),
        part(share, diagonal, jnp.minimum(values, fixed)),
    )
