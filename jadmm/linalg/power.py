"""The size of a linear map, by power iteration."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg import tree

# Power iteration approaches from below. After this many products from a start with no structure,
# an eigenvalue 20% above the estimate would have been amplified 10⁸ times in square.
_PRODUCTS, _MARGIN = 50, 1.05


def probe(like: Any) -> Any:
    """A fixed point of `like`'s space, with entries in (−1, 1) that follow no pattern."""

    def scramble(leaf: jax.Array, seed: int) -> jax.Array:
        # An integer hash is one kernel, where jax.random is a loop.
        bits = lax.iota(jnp.uint32, leaf.size) + jnp.uint32(7919 * seed + 1)
        for _ in range(3):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
        return ((bits >> 8).astype(leaf.dtype) / 2**23 - 1).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [scramble(leaf, seed) for seed, leaf in enumerate(leaves)])


def largest_eigenvalue(apply: Callable[[Any], Any], like: Any) -> jax.Array:
    """Slightly more than the largest eigenvalue of a positive semidefinite map. No derivative."""

    def unit(x: Any) -> tuple[Any, jax.Array]:
        # The largest entry comes out first, so that no square overflows.
        peaks = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]
        peak = jnp.max(jnp.stack(peaks))
        x = tree.scale(1 / jnp.where(peak == 0, 1, peak), x)
        return lax.stop_gradient((x, peak))

    # The first product gives the carry the batch and device axes that the map has.
    x = lax.fori_loop(0, _PRODUCTS, lambda _, x: unit(apply(x))[0], unit(apply(probe(like)))[0])
    image, peak = unit(apply(x))
    return _MARGIN * peak * tree.norm(image) / jnp.where(peak == 0, 1, tree.norm(x))
