"""Factorisations and triangular solves that cannot deadlock. Every other file goes through these.

On CPU, jaxlib 0.10 hands parts of a large batched LAPACK call to XLA's thread pool, and waits for
them on a thread of that same pool. As many such calls as there are threads wait for ever. A call
on one matrix, or on a batch of little work, is never split. So under `vmap` these functions loop
over chunks of that size. Other platforms keep the one batched call.

`cholesky` and the solves have derivatives of every order. The other factors are constants.
"""

import functools
import math
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jadmm.linalg.products import matmul
from jadmm.target import platform

# jaxlib splits a batch when all but one of its matrices reach this much work, by its estimate.
_SPLIT_WORK = 200_000
# OpenBLAS shares a triangular solve among its threads from 32×32 on. For matrices this small that
# costs more than it saves, and the parts of a split batch queue for those threads.
_HALVED_SIDES = range(32, 129)


@jax.custom_jvp
def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower Cholesky factor, or NaN if the matrix is not positive definite.

    It reads only the lower triangle.
    """
    return _factor(_cholesky, 1 / 3)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # L⁻¹·dA·L⁻ᵀ is the lower triangular matrix L⁻¹·dL plus its transpose.
    lower = cholesky(*primals)
    divide = functools.partial(_solve_tangent, ((True, False, False),), lower)
    both = divide(divide(tangents[0].T).T)
    return lower, matmul(lower, jnp.tril(both) - jnp.triu(jnp.tril(both)) / 2)


def cholesky_solve(lower: jax.Array, rhs: jax.Array) -> jax.Array:
    """Solve LLᵀx = rhs, for a vector or the columns of a matrix."""
    return _solve(((True, False, False), (True, True, False)), lower, rhs)


def solve_triangular(
    matrix: jax.Array,
    rhs: jax.Array,
    *,
    lower: bool,
    transpose: bool = False,
    unit_diagonal: bool = False,
) -> jax.Array:
    """Solve Tx = rhs, or Tᵀx = rhs, where T is the lower or upper triangle of `matrix`."""
    return _solve(((lower, transpose, unit_diagonal),), matrix, rhs)


def triangular_inverse(lower: jax.Array) -> jax.Array:
    """L⁻¹. Products with it are several times cheaper than triangular solves of a small batch."""
    n = len(lower)
    if platform() != "cpu" or n not in _HALVED_SIDES:
        return solve_triangular(lower, jnp.eye(n, dtype=lower.dtype), lower=True)
    half = (n + 1) // 2
    if n % 2:
        lower = jnp.pad(lower, (0, 1)).at[n, n].set(1)
    corners = jnp.stack([lower[:half, :half], lower[half:, half:]])
    first, last = jax.vmap(triangular_inverse)(corners)
    between = -matmul(last, matmul(lower[half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(first)], [between, last]])[:n, :n]


def damped_factor(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An L with LLᵀ a few roundings above a matrix whose diagonal is near 1, and L⁻¹."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = cholesky(matrix + 4 * len(matrix) ** 0.5 * jnp.finfo(matrix.dtype).eps * eye)
    return lower, solve_triangular(lower, eye, lower=True)


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rising eigenvalues, and the eigenvectors as columns. It reads only the lower triangle."""
    vectors, values = _factor(_eigh, 5)(lax.stop_gradient(matrix))
    return values, vectors


def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The thin U, s and Vᵀ. The matrix must be finite: LAPACK may not return from ∞."""
    return _factor(_svd, 10)(lax.stop_gradient(matrix))


def qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The thin Q and R."""
    return _factor(_qr, 2)(lax.stop_gradient(matrix))


def qr_triangle(matrix: jax.Array) -> jax.Array:
    """The R of `qr`, at half the cost."""
    return _factor(_qr_triangle, 2)(lax.stop_gradient(matrix))


def lu(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """L below the diagonal and U in one matrix, and the order with ``matrix[order] == L·U``."""
    factor, _, order = _factor(lax.linalg.lu, 1)(lax.stop_gradient(matrix))
    return factor, order


_cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
_eigh = functools.partial(lax.linalg.eigh, symmetrize_input=False)
_svd = functools.partial(lax.linalg.svd, full_matrices=False)
_qr = functools.partial(lax.linalg.qr, full_matrices=False)
_qr_triangle = functools.partial(jnp.linalg.qr, mode="r")


@functools.cache
def _factor(routine: Callable[..., chex.ArrayTree], weight: float) -> Callable:
    """`routine` with a safe `vmap` rule. Its work on an m×n matrix is weight·m·n·min(m, n)."""

    @custom_vmap
    def call(matrix: jax.Array) -> chex.ArrayTree:
        *_, m, n = matrix.shape
        return _in_chunks(routine, weight * m * n * min(m, n), matrix)

    @call.def_vmap
    def rule(size: int, batched: list[bool], matrix: jax.Array) -> tuple:
        out = call(matrix)
        return out, jax.tree.map(lambda _: True, out)

    return call


# Solves to apply in turn with one matrix, each as (lower, transpose, unit_diagonal).
_Passes = tuple[tuple[bool, bool, bool], ...]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(passes: _Passes, matrix: jax.Array, rhs: jax.Array) -> jax.Array:
    dtype = jnp.result_type(matrix, rhs)
    columns = rhs[:, None] if rhs.ndim == 1 else rhs
    return _substitution(passes)(matrix.astype(dtype), columns.astype(dtype)).reshape(rhs.shape)


@_solve.defjvp
def _solve_jvp(passes: _Passes, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    matrix, x = primals[0], _solve(passes, *primals)
    drift = jax.jvp(lambda matrix: _product(passes, matrix, x), (matrix,), tangents[:1])[1]
    return x, _solve_tangent(passes, matrix, tangents[1] - drift)


def _solve_tangent(passes: _Passes, matrix: jax.Array, rhs: jax.Array) -> jax.Array:
    """`_solve` in a form that reverse mode can transpose, as it cannot a `custom_vmap`."""
    transposed = tuple((lower, not transpose, unit) for lower, transpose, unit in reversed(passes))
    return lax.custom_linear_solve(
        functools.partial(_product, passes, matrix),
        rhs,
        lambda _, rhs: _solve(passes, matrix, rhs),
        lambda _, rhs: _solve(transposed, matrix, rhs),
    )


def _product(passes: _Passes, matrix: jax.Array, x: jax.Array) -> jax.Array:
    for lower, transpose, unit in reversed(passes):
        triangle = jnp.tril(matrix, -int(unit)) if lower else jnp.triu(matrix, int(unit))
        x = matmul(triangle.T if transpose else triangle, x) + (x if unit else 0)
    return x


@functools.cache
def _substitution(passes: _Passes) -> Callable:
    """The solves with a safe `vmap` rule, for a matrix and columns with the same leading axes."""

    def routine(matrix: jax.Array, x: jax.Array) -> jax.Array:
        for lower, transpose, unit in passes:
            x = lax.linalg.triangular_solve(
                matrix, x, left_side=True, lower=lower, transpose_a=transpose, unit_diagonal=unit
            )
        return x

    @custom_vmap
    def call(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
        *_, n, columns = rhs.shape
        return _in_chunks(routine, n * n * columns, matrix, rhs)

    @call.def_vmap
    def rule(size: int, batched: list[bool], matrix: jax.Array, rhs: jax.Array) -> tuple:
        if batched[0]:
            return call(matrix, rhs if batched[1] else lax.broadcast(rhs, (size,))), True
        # A shared matrix takes the whole batch as more columns.
        moved = jnp.moveaxis(rhs, 0, -2)
        x = call(matrix, lax.collapse(moved, moved.ndim - 2))
        return jnp.moveaxis(x.reshape(moved.shape), -2, 0), True

    return call


def _in_chunks(routine: Callable, work: float, *operands: jax.Array) -> chex.ArrayTree:
    """Apply `routine` to stacks of matrices, in calls that jaxlib will not split."""
    if jnp.iscomplexobj(operands[0]):
        work *= 3
    most = math.ceil(_SPLIT_WORK / (work + 1))
    if platform() != "cpu" or math.prod(operands[0].shape[:-2]) <= most:
        return routine(*operands)
    return _looped(routine, most, *operands)


# Batching a loop visits its body several times, and jit remembers the trace.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _looped(routine: Callable, most: int, *operands: jax.Array) -> chex.ArrayTree:
    batch = operands[0].shape[:-2]
    size = math.prod(batch)
    fewest = math.ceil(size / most)
    # Chunks that divide the batch spare the copies that padding makes.
    count = next((k for k in range(fewest, 2 * fewest + 1) if size % k == 0), fewest)
    chunk = math.ceil(size / count)

    def split(stack: jax.Array) -> jax.Array:
        stack = stack.reshape(size, *stack.shape[-2:])
        stack = jnp.pad(stack, ((0, count * chunk - size), (0, 0), (0, 0)))
        return stack.reshape(count, chunk, *stack.shape[-2:])

    def join(parts: jax.Array) -> jax.Array:
        return lax.collapse(parts, 0, 2)[:size].reshape(batch + parts.shape[2:])

    def turned(stacks: chex.ArrayTree, rank: int = 3) -> chex.ArrayTree:
        return jax.tree.map(lambda stack: stack.mT if stack.ndim == rank else stack, stacks)

    # LAPACK works by columns and a loop keeps its arrays by rows, so the loop gets the transposes.
    parts = [split(stack.mT) for stack in operands]
    results = lax.map(lambda part: turned(routine(*turned(part))), parts)
    return turned(jax.tree.map(join, results), len(batch) + 2)
