"""Which array near x to return, when the terms of its rows cancel so far that rounding matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.driver import positive_or_one
from jadmm.linalg import lapack, precise
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.methods import lattice
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.systems import penalised_factor

# A row that misses its bound by more than this many roundings of its terms is broken.
_ROUNDINGS = 16


class Rounded(NamedTuple):
    """The array that was chosen."""

    x: jax.Array
    objective: jax.Array
    cost: jax.Array  # Of its misses of the rows and of the optimum.
    plain_objective: jax.Array  # At the x that was given.


def best(data: Data, x: jax.Array, y: jax.Array, optimum: jax.Array) -> Rounded:
    """x itself, the best lattice point, or that with its fine entries moved to meet the rows."""
    both, plus, eps = jnp.vstack([data.P, data.A]), jnp.r_[2 * data.q, -data.pressed(y)], data.eps
    weights, size = jnp.where(y == 0, 0, precise.power_of_two(jnp.abs(y))), jnp.abs(optimum)
    M = weights[:, None] * data.A
    lengths = positive_or_one(jnp.linalg.norm(M, axis=0))
    fine = M * jnp.where((x != 0) & (eps**0.45 * lengths * jnp.abs(x) < size), 1 / lengths, 0)[None]
    factor = penalised_factor(0 * data.P, fine, jnp.ones_like(y), eps**0.5)

    def measure(x: jax.Array, first: jax.Array) -> tuple[jax.Array, tuple]:
        slope, miss = jnp.split(precise.matvec(both, x, plus), [len(x)])
        objective, Ax = precise.matmul(slope, x) / 2, data.D(x)
        cost = dot(jnp.abs(y), jnp.abs(miss)) + jnp.abs(objective - optimum)
        noise = _ROUNDINGS * eps * matvec(jnp.abs(data.A), jnp.abs(x))
        mended = x - lapack.cholesky_solve(factor, rmatvec(fine, weights * miss)) / lengths
        following = jnp.where(first, lattice.compensated(M, x, weights * miss), mended)
        return following, (x, objective, cost, jnp.any(jnp.abs(Ax - data.clip(Ax)) > noise))

    points, objectives, costs, broken = lax.scan(measure, x, jnp.array([True, False, False]))[1]
    # A search moves x far, so it is kept only where the nearest x is not good enough.
    ranks = jnp.maximum(costs, eps**0.55 * size)
    ranks = jnp.nan_to_num(jnp.where(broken, ranks / eps, ranks), nan=jnp.inf)
    chosen = lax.argmin(ranks, 0, jnp.int32)
    return Rounded(points[chosen], objectives[chosen], costs[chosen], objectives[0])
