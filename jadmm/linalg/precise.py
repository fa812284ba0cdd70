"""Matrix products that keep their digits when their terms cancel.

Each operand is cut into slices so short that a product of two slices is exact in the operands' own
dtype (Ozaki's scheme). So it is all ordinary matrix products, about six times one, and it needs no
wider dtype.
"""

import math

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import products


def power_of_two(size: jax.Array) -> jax.Array:
    """The power of two just above `size` ≥ 0, or 1 for zero. Scaling by it does not round."""
    info = jnp.finfo(size.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    exponent = lax.bitcast_convert_type(lax.stop_gradient(size), integer) >> info.nmant
    exponent = jnp.clip(exponent + 1, 3, 2 * info.maxexp - 4)
    return jnp.where(size > 0, lax.bitcast_convert_type(exponent << info.nmant, size.dtype), 1)


def two_sum(a: chex.Numeric, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """a + b as it rounds, and exactly what the rounding lost."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def matmul(left: jax.Array, right: jax.Array, plus: chex.Numeric = 0) -> jax.Array:
    """``left @ right + plus`` for vectors or matrices, with 12 to 20 more bits in float32.

    The error is one rounding of the result, plus that many bits below one rounding of the largest
    entry in `left`'s row times the largest in `right`'s column. So scale the summed axis first, by
    `power_of_two`. Derivatives are those of the plain product.
    """
    bits = max(1, (jnp.finfo(left.dtype).nmant + 1 - math.ceil(math.log2(len(right)))) // 2)
    (l1, l2, l3), (r1, r2, r3) = _slices(left, -1, bits), _slices(right, 0, bits)
    times = products.matmul
    total, lost = two_sum(plus, times(l1, r1))
    total, more = two_sum(total, times(l1, r2) + times(l2, r1))
    return total + (lost + more + (times(l1, r3) + times(l2, r2 + r3) + times(l3, right)))


def matvec(A: jax.Array, x: jax.Array, plus: chex.Numeric = 0) -> jax.Array:
    """Ax + plus, with each row's error far below a rounding of its largest term."""
    size = power_of_two(jnp.abs(x))
    return matmul(A * jnp.where(x == 0, 0, size)[None], x / size, plus)


def _slices(array: jax.Array, axis: int, bits: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Two slices of `bits` bits each, on a grid that is common along `axis`, and the rest."""
    fixed = lax.stop_gradient(array)
    top = power_of_two(jnp.max(jnp.abs(fixed), axis, keepdims=True))
    first = jnp.round(fixed / top * 2.0**bits) * 2.0**-bits * top
    second = jnp.round((fixed - first) / top * 4.0**bits) * 4.0**-bits * top
    return first, second, array - first - second
