"""Matrix products at full precision: the default on GPU and TPU would make certificates false."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.target import platform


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
    terms: tuple[jax.Array, ...], magnitudes: tuple[jax.Array, ...] = ()
) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    """The sum of each term and the maximum of each magnitude ≥ 0, all vectors of one length.

    Separate reductions are up to three kernels each on CPU. This is one, to run and to compile.
    """
    if platform() != "cpu":  # Those compilers merge reductions as far as their memory allows.
        return tuple(map(jnp.sum, terms)), tuple(jnp.max(a, initial=0) for a in magnitudes)
    dtype = (terms + magnitudes)[0].dtype
    # Magnitudes are ordered as their bits are, with NaN last, and integers compare faster.
    integer = np.dtype(f"i{dtype.itemsize}")
    bits = tuple(lax.bitcast_convert_type(jnp.abs(jnp.maximum(a, 0)), integer) for a in magnitudes)
    combine = [lax.add] * len(terms) + [lax.max] * len(bits)
    results = lax.reduce(
        terms + bits,
        tuple(np.zeros((), a.dtype) for a in terms + bits),
        lambda left, right: tuple(op(a, b) for op, a, b in zip(combine, left, right, strict=True)),
        (0,),
    )
    maxima = tuple(lax.bitcast_convert_type(a, dtype) for a in results[len(terms) :])
    return results[: len(terms)], maxima
