"""Functions of a matrix's spectrum, with derivatives of every order at repeated values.

Eigenvectors have no derivative where eigenvalues repeat, so they are held fixed. In their basis
the argument is a diagonal matrix whose tangents are full, and each function here takes such a
matrix and the diagonal of its answer. Its rule differentiates an equation that the answer
satisfies. To first order that gives the divided differences of the eigenvalues, and since the
rule is made of differentiable parts it gives the higher orders too.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import lapack
from jadmm.linalg.products import matmul
from jadmm.prox.numerics import nonzero, reciprocal, with_value


def symmetric_part(x: jax.Array) -> jax.Array:
    """(x + xᵀ)/2."""
    return (x + x.T) / 2


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix, as constants."""
    matrix, poison = _finite(matrix)
    values, Q = lapack.eigh(matrix)
    return values + poison, Q


def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin singular value decomposition, as constants."""
    matrix, poison = _finite(matrix)
    U, values, Vt = lapack.svd(matrix)
    return U, values + poison, Vt + poison


def _finite(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The matrix and 0, or zeros and NaN if it is not finite: LAPACK may not return from ∞."""
    matrix = lax.stop_gradient(matrix)
    finite, zero = jnp.all(jnp.isfinite(matrix)), jnp.zeros((), matrix.dtype)
    return jnp.where(finite, matrix, zero), jnp.where(finite, zero, jnp.nan)


def positive_root(V: jax.Array, shift: jax.Array, values: jax.Array) -> jax.Array:
    """(V + √(V² + 4·shift))/2, for V with diagonal `values`. With no shift it is max(V, 0)."""
    fixed = lax.stop_gradient(shift)
    larger = (jnp.abs(values) + jnp.hypot(values, 2 * jnp.sqrt(fixed))) / 2
    smaller = fixed / nonzero(larger)
    p, n = jnp.where(values < 0, smaller, larger), jnp.where(values < 0, larger, smaller)
    eye = jnp.eye(len(V), dtype=V.dtype)
    return _factors(with_value(V, jnp.diag(values)), shift * eye, p, n)[0]


def floored_root(
    columns: jax.Array, values: jax.Array, floor: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """max(√(CᵀC), floor) and its pseudo-inverse, for orthogonal columns C with norms `values`.

    The floor is applied before the root, which has no derivative at zero.
    """
    fixed = lax.stop_gradient(floor)
    square = floor**2 * jnp.eye(len(values), dtype=values.dtype)
    excess = matmul(columns.T, columns) - square
    square += positive_root(excess, jnp.zeros_like(fixed), (values - fixed) * (values + fixed))
    diagonal = jnp.maximum(values, fixed)
    result = _factors(jnp.zeros_like(square), square, diagonal, diagonal)[0]
    return result, _inverse(result, reciprocal(diagonal))


def _both_sides(left: jax.Array, right: jax.Array) -> jax.Array:
    return matmul(left, right) + matmul(right, left)


@jax.custom_jvp
def _factors(V: jax.Array, T: jax.Array, p: jax.Array, n: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The P, N ⪰ 0 with P − N = V and PN + NP = 2T, given their diagonals."""
    return jnp.diag(p), jnp.diag(n)


@_factors.defjvp
def _factors_jvp(primals: Any, tangents: Any) -> Any:
    (P, N), (dV, dT, _, _) = _factors(*primals), tangents
    sums = primals[2] + primals[3]
    # Two zeros meet only at a kink, where zero is one of the generalised derivatives.
    gain = reciprocal(sums[:, None] + sums[None])
    dP = lax.custom_linear_solve(
        lambda d: _both_sides(P + N, d),
        _both_sides(P, dV) + 2 * dT,
        lambda _, rhs: gain * rhs,
        symmetric=True,
    )
    return (P, N), (dP, dP - dV)


@jax.custom_jvp
def _inverse(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    return jnp.diag(diagonal)


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)
