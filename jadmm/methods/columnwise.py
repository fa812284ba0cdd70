"""Block coordinate ascent on log det(S + y) over |y| ≤ bound (Friedman et al. 2008).

The best column of y, given the others, comes from a lasso. Pivots solve that exactly, so nearly
collinear variables do not slow the method as they slow ADMM. S + y is never rounded where it
counts, since y may be all that keeps it from being singular.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import precise
from jadmm.linalg.lapack import cholesky, cholesky_solve, solve_triangular
from jadmm.linalg.products import matmul, matvec
from jadmm.methods.pivoting import Tableau, descend
from jadmm.prox.weighted import Penalty


def sweep(S: jax.Array, bound: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    """The next y, after a visit to every column. X is an estimate of (S + y)⁻¹.

    S has a diagonal near 1. S + y must be positive definite, and y's diagonal stays as it is.
    """
    n, eps = len(S), jnp.finfo(S.dtype).eps

    def visit(y: jax.Array, column: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        own, s, limit, guess = column
        others = jnp.where(own[:, None] | own[None], 0, S + y)
        tableau = Tableau(others, jnp.diagonal(S + y))
        penalty = Penalty(jnp.ones_like(s[0]), limit, None, False)

        def refine(at: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            beta = at[0]
            pull = jnp.where(own, 0, precise.matmul(S, -beta, s) - matvec(y, beta))
            move = descend(tableau, penalty, beta, pull, 4 * eps * jnp.abs(pull), 4 * n, 2).move
            return beta + move, matvec(others, move) - pull

        beta = jnp.where(own, 0, -guess / jnp.sum(guess, where=own))
        beta, found = loop.repeat(2, refine, loop.varying((beta, s)))
        found = jnp.where(beta == 0, jnp.clip(found, -limit, limit), -jnp.sign(beta) * limit)
        y = jnp.where(own[:, None] & ~own[None], found[None], y)
        return jnp.where(own[None] & ~own[:, None], found[:, None], y), None

    return lax.scan(visit, loop.varying(y), (jnp.eye(n, dtype=bool), S, bound, X))[0]


def inverse(S: jax.Array, y: jax.Array) -> jax.Array:
    """(S + y)⁻¹ to a few roundings whatever its condition, or NaN unless it is definite."""
    eye = jnp.eye(len(S), dtype=S.dtype)
    damped = S + y + 4 * len(S) ** 0.5 * jnp.finfo(S.dtype).eps * eye
    rough = solve_triangular(cholesky(damped), eye, lower=True)
    whitened = matmul(rough, times(S, y, rough.T))
    X = matmul(rough.T, cholesky_solve(cholesky(whitened), rough))
    return (X + X.T) / 2


def times(S: jax.Array, y: jax.Array, right: jax.Array) -> jax.Array:
    """(S + y)·right, with no digit lost to the sum or to terms that cancel."""
    W, lost = precise.two_sum(S, y)
    return precise.matmul(W, right, matmul(lost, right))
