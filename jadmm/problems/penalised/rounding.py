"""What rounding x to its dtype costs when the terms of Ax cancel, and how to make it cost less."""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import lapack, precise

# The search moves this many entries, and improves its lattice's basis this many times.
_ENTRIES, _SWEEPS = 12, 24
# It moves an entry by up to about this many roundings.
_REACH = 2**16


def compensated(M: jax.Array, x: jax.Array, error: jax.Array) -> jax.Array:
    """An array x + d near x, with the same zeros, for which ‖error + Md‖ is small.

    Nearly parallel columns turn every entry's rounding into an error along the same few directions,
    so other roundings can cancel it. The arrays near x form a lattice, and this looks for its
    nearest point: by Babai's rounding, in a basis that the same rounding makes short.
    """
    spacing = jnp.where(x == 0, 0, precise.power_of_two(jnp.abs(x)) * (jnp.finfo(x.dtype).eps / 2))
    M = M * spacing[None]
    k = min(len(x), _ENTRIES)
    lengths, coarsest = lax.top_k(jnp.linalg.norm(M, axis=0), k)
    ridge = jnp.where(lengths > 0, lengths / _REACH, 1)
    # The last column is the error. The ridge keeps the moves small where columns are dependent.
    moves = jnp.eye(k, k + 1, dtype=x.dtype)
    lattice = jnp.concatenate([M[:, coarsest], error[:, None]], axis=1)
    lattice = jnp.concatenate([lattice, ridge[:, None] * moves])
    index = jnp.arange(k + 1, dtype=jnp.int32)

    def shorten(i: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        i = k - 1 - i
        multiples = jnp.where(index > i, jnp.round(pair[0][i] / pair[0][i, i]), 0)
        return tuple(part - jnp.outer(part[:, i], multiples) for part in pair)

    def sweep(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        R, moves = pair
        _, order = lax.sort((jnp.where(index < k, jnp.sum(R**2, axis=0), jnp.inf), index))
        return lax.fori_loop(0, k, shorten, (lapack.qr_triangle(R[:, order]), moves[:, order]))

    _, moves = loop.repeat(_SWEEPS, sweep, (lapack.qr_triangle(lattice), moves))
    return x.at[coarsest].add(moves[:, k] * spacing[coarsest])
