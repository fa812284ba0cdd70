"""Block coordinate ascent on log det(S + y) over |y| ≤ bound (Friedman et al. 2008).

The best column of y, given the others, comes from a lasso. Pivots solve that exactly, so nearly
collinear variables do not slow the method as they slow ADMM.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg.products import dot, matvec
from jadmm.methods.pivoting import Tableau, descend
from jadmm.prox.weighted import Penalty


def sweep(
    S: jax.Array, bound: jax.Array, X: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next sparse estimate X of (S + y)⁻¹, and the next y, after a visit to every column.

    S has a unit diagonal and `bound` a zero one. S + y must be positive definite, and stays so.
    """
    n, eps = len(S), jnp.finfo(S.dtype).eps

    def visit(y: jax.Array, column: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        own, s, limit, guess = column
        others = jnp.where(own[:, None] | own[None], 0, S + y)
        s, penalty = jnp.where(own, 0, s), Penalty(jnp.ones_like(S[0, 0]), limit, None, False)
        beta = jnp.where(own, 0, -guess / jnp.sum(guess, where=own))
        tableau, pull = Tableau(others, jnp.ones_like(s)), s - matvec(others, beta)
        beta += descend(tableau, penalty, beta, pull, 4 * eps * jnp.ones_like(s), 4 * n, 2).move
        found = jnp.clip(matvec(others, beta) - s, -limit, limit)
        found = jnp.where(beta == 0, found, -jnp.sign(beta) * limit)
        y = jnp.where(own[:, None], found[None], jnp.where(own[None], found[:, None], y))
        return y, jnp.where(own, 1, -beta) / (1 - dot(s + found, beta))

    y, X = lax.scan(visit, loop.varying(y), (jnp.eye(n, dtype=bool), S, bound, X))
    return (X + X.T) / 2, y
