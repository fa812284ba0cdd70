"""Matrix products at full precision: the default on GPU and TPU would make certificates false."""

import jax
import jax.numpy as jnp
from jax import lax


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left @ right``."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def matvec(A: jax.Array, x: jax.Array) -> jax.Array:
    """A·x, with x on the left so that a batch of x stays on the leading axis under `vmap`."""
    return lax.dot_general(x, A, (((0,), (1,)), ((), ())), precision=lax.Precision.HIGHEST)


def rmatvec(A: jax.Array, y: jax.Array) -> jax.Array:
    """Aᵀ·y."""
    return lax.dot_general(y, A, (((0,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)
