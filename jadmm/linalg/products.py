"""Matrix products at full precision: the default on GPU and TPU would make certificates false."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.target import platform

# Past this size, XLA's own reduction in stages repays the kernels that it compiles to.
_MOST_IN_ONE_KERNEL = 2**14
# Up to this size it has no stages.
_UNSTAGED = 32
# Past this size, a sum in one chain would lose a digit to the stages.
_MOST_SUMMED = 256


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left @ right``."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def matvec(A: jax.Array, x: jax.Array) -> jax.Array:
    """A·x, with x on the left so that a batch of x stays on the leading axis under `vmap`."""
    return lax.dot_general(x, A, (((0,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def rmatvec(A: jax.Array, y: jax.Array) -> jax.Array:
    """Aᵀ·y."""
    return lax.dot_general(y, A, (((0,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)


def dot(x: jax.Array, y: jax.Array) -> jax.Array:
    """⟨x, y⟩ over all entries. On CPU this is one kernel, where a product and a sum are three."""
    return jnp.vdot(x, y, precision=lax.Precision.HIGHEST)


def count(mask: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """The number of true entries, as a float: a CPU sums floats much faster than integers."""
    ones = mask.astype(dtype)
    return dot(ones, ones)


def sums_and_maxima(
    terms: tuple[jax.Array, ...], magnitudes: tuple[jax.Array, ...] = (), axis: int = 0
) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    """The sum of each term and the maximum of each magnitude ≥ 0, all of one shape, along an axis.

    Separate reductions are up to three kernels each on CPU. This is one, to run and to compile.
    """
    if platform() != "cpu":  # Those compilers merge reductions as far as their memory allows.
        sums = tuple(jnp.sum(a, axis) for a in terms)
        return sums, tuple(jnp.max(a, axis, initial=0) for a in magnitudes)
    return _in_one_kernel(terms, magnitudes, axis)


def _in_one_kernel(
    terms: tuple[jax.Array, ...], magnitudes: tuple[jax.Array, ...], axis: int
) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    dtype = (terms + magnitudes)[0].dtype
    # Magnitudes are ordered as their bits are, with NaN last, and integers compare faster.
    integer = np.dtype(f"i{dtype.itemsize}")
    bits = tuple(lax.bitcast_convert_type(lax.abs(jnp.maximum(a, 0)), integer) for a in magnitudes)
    operands, combine = terms + bits, [lax.add] * len(terms) + [lax.max] * len(bits)
    results = _reduced(operands, combine, [np.zeros((), a.dtype) for a in operands], (axis,))
    maxima = results[len(terms) :][: len(bits)]
    return results[: len(terms)], tuple(lax.bitcast_convert_type(a, dtype) for a in maxima)


def total(terms: jax.Array) -> jax.Array:
    """The sum of all entries. On CPU this is one kernel, where `jnp.sum` is three."""
    terms = jnp.asarray(terms)
    staged = _UNSTAGED < terms.size <= _MOST_SUMMED
    if platform() != "cpu" or not staged or not jnp.issubdtype(terms.dtype, jnp.floating):
        return jnp.sum(terms)
    return sum_of_rows(terms.ravel())


@jax.custom_jvp
def sum_of_rows(terms: jax.Array) -> jax.Array:
    """The sum along a short first axis, in one kernel with whatever makes the terms."""
    return _in_one_kernel((terms,), (), 0)[0][0]


sum_of_rows.defjvp(lambda primals, tangents: (sum_of_rows(*primals), jnp.sum(tangents[0], 0)))


def largest_of_rows(magnitudes: jax.Array) -> jax.Array:
    """The maximum along a short first axis, likewise."""
    return _in_one_kernel((), (magnitudes,), 0)[1][0]


def largest(values: jax.Array, axis: int = 0) -> jax.Array:
    """The largest magnitude along an axis, or 0 if that is empty. It has no derivative.

    That of a vector is NaN if any entry is. XLA's own maximum of a large array drops NaN.
    """
    magnitudes = jnp.abs(lax.stop_gradient(values))
    if values.ndim > 1 and values.size > _MOST_IN_ONE_KERNEL:
        return jnp.max(magnitudes, axis)
    return sums_and_maxima((), (magnitudes,), axis)[1][0]


def largest_entry(array: jax.Array) -> jax.Array:
    """The largest magnitude in an array of any shape and dtype, as a constant."""
    magnitudes = jnp.abs(lax.stop_gradient(array))
    staged = _UNSTAGED < magnitudes.size <= _MOST_IN_ONE_KERNEL
    if staged and jnp.issubdtype(magnitudes.dtype, jnp.floating):
        return largest(magnitudes.ravel())
    return jnp.max(magnitudes, initial=0)


def everywhere(mask: jax.Array) -> jax.Array:
    """Whether all entries are true. On CPU this is one kernel, where `jnp.all` is three."""
    mask = jnp.asarray(mask)
    # XLA knows how to share out only its own reductions between devices.
    may_be_sharded = jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes
    if platform() != "cpu" or may_be_sharded or not _UNSTAGED < mask.size <= _MOST_IN_ONE_KERNEL:
        return jnp.all(mask)
    return _reduced((mask,), [lax.bitwise_and], [np.True_], tuple(range(mask.ndim)))[0]


def _reduced(
    operands: tuple[jax.Array, ...], combine: list[Callable], starts: list, axes: tuple[int, ...]
) -> tuple[jax.Array, ...]:
    """Each operand reduced by its own operation, all in one kernel."""
    if len(operands) == 1:
        # XLA would cut a reduction of one operand into stages, and drop a second that is not used.
        return (lax.max(*_reduced(2 * operands, 2 * combine, 2 * starts, axes)),)

    def step(left: tuple, right: tuple) -> tuple:
        return tuple(op(a, b) for op, a, b in zip(combine, left, right, strict=True))

    return lax.reduce(operands, tuple(starts), step, axes)
