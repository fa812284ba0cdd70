"""Equilibration, which evens out the units of a problem's variables and constraints."""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg.products import matvec, rmatvec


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


def geometric(diagonal: jax.Array, A: jax.Array, passes: int = 24) -> jax.Array:
    """The scales d that, with some e, bring the nonzeros of eAd and d²·diagonal nearest to 1.

    It fits their logarithms by least squares (Curtis and Reid). Unlike `ruiz`, whose answer depends
    on the units that it is given, this lets no column shrink to nothing beside the others.
    """
    size = jnp.abs(A)
    counted = size > jnp.finfo(A.dtype).eps * jnp.max(size, 1, keepdims=True)
    logs, counts = jnp.log(jnp.where(counted, size, 1)), counted.astype(A.dtype)
    own, curved = jnp.log(inverse_root(diagonal)), (diagonal > 0).astype(A.dtype)
    row_logs, row_counts = logs.sum(1), jnp.maximum(counts.sum(1), 1)
    column_logs, column_counts = logs.sum(0), jnp.maximum(counts.sum(0) + curved, 1)

    def fit(log_d: jax.Array, _: None) -> tuple[jax.Array, None]:
        log_e = -(row_logs + matvec(counts, log_d)) / row_counts
        return (own - column_logs - rmatvec(counts, log_e)) / column_counts, None

    start = jnp.where(diagonal > 0, own, own.sum() / jnp.maximum(curved.sum(), 1))
    return jnp.exp(lax.scan(fit, start + 0 * column_logs, length=passes)[0])


def unit_length(hints: jax.Array) -> jax.Array:
    """A unit for x. Any one hint may mislead, so it is 1 unless all lie on one side of that."""
    telling = (hints > 0) & (hints < jnp.inf)
    low, high = jnp.min(jnp.where(telling, hints, jnp.inf)), jnp.max(jnp.where(telling, hints, 0))
    return jnp.where(high > 0, jnp.clip(1, low, high), 1)
