"""Ruiz equilibration, which evens out the units of a problem's variables and constraints."""

import jax
import jax.numpy as jnp
from jax import lax


def inverse_root(size: jax.Array) -> jax.Array:
    """1/√size, or 1 for an empty row or column, which no scale would change."""
    return jnp.where(size > 0, lax.rsqrt(size), 1)


def ruiz(P: jax.Array, A: jax.Array, passes: int = 10) -> tuple[jax.Array, jax.Array]:
    """Scales d and e that bring every row of [[dPd, dAᵀe], [eAd, 0]] near unit ∞-norm.

    P is symmetric of shape (n, n) and A has shape (m, n). Then d has n entries and e has m.
    """

    def balance(scales: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, None]:
        d, e = scales
        columns = jnp.maximum(jnp.max(jnp.abs(P) * d[None], 1), jnp.max(jnp.abs(A) * e[:, None], 0))
        rows = jnp.max(jnp.abs(A) * d[None], 1)
        return (d * inverse_root(d * columns), e * inverse_root(e * rows)), None

    # Made from the data, so that under shard_map they vary between devices as the data do.
    ones = 1 + 0 * (P[0, 0] + A)
    return lax.scan(balance, (ones[0], ones[:, 0]), length=passes)[0]
