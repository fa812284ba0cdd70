"""The lasso's steps, and the choice of rho."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.linalg.factor import RidgeFactor, cholesky, cholesky_solve
from jadmm.linalg.products import dot, rmatvec, sums_and_maxima
from jadmm.problems.lasso.scaled import Scaled

#: Maps v and rho to argmin ½‖Ax−b‖² + (rho/2)‖x−v‖².
Minimise = Callable[[jax.Array, jax.Array], jax.Array]


def by_factor(problem: Scaled, factor: RidgeFactor) -> Minimise:
    """The update of x as two matrix products."""
    projected = factor.project(problem.b, problem.At_b)
    return lambda v, rho: factor.minimise(projected, v, rho)


def by_inverse(problem: Scaled, gram: jax.Array, rho: jax.Array) -> Minimise:
    """The update of x as one matrix product, for this rho alone."""
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    inverse = rho * cholesky_solve(cholesky(gram + rho * eye), eye)
    offset = rmatvec(inverse, problem.At_b) / rho
    return lambda v, _: offset + rmatvec(inverse, v)


def admm_steps(
    problem: Scaled, minimise: Minimise, relaxation: Any, w: jax.Array, rho: jax.Array, steps: Any
) -> jax.Array:
    """ADMM in the one variable w = z + u, which takes two passes over memory and not four."""
    step_size = 1 / rho

    def step(w: jax.Array) -> jax.Array:
        v = 2 * problem.penalty.prox(w, step_size) - w  # z − u
        return w + relaxation * (minimise(v, rho) - (v + w) / 2)

    return loop.repeat(steps, step, w)


def gradient_steps(problem: Scaled, x: jax.Array, y: jax.Array, steps: Any) -> tuple[Any, Any]:
    """Forward-backward steps with Barzilai-Borwein lengths, which need no factor."""
    penalty = problem.penalty

    def step(state: Any) -> Any:
        x, y, length = state
        moved = penalty.shrink(x + length * y, length * penalty.l1)
        new_y = problem.At_b - problem.columns.normal(moved) - penalty.ridge(moved)
        d, bent = moved - x, jnp.where(moved != 0, y - new_y, 0)
        (curvature, size), _ = sums_and_maxima((d * bent, bent * bent))
        return moved, new_y, jnp.where((curvature > 0) & (size > 0), curvature / size, length)

    return loop.repeat(steps, step, (x, y, jnp.asarray(0.5, x.dtype)))[:2]


def first_rho(share_of_lam_max: jax.Array) -> jax.Array:
    """A smaller penalty means a larger support, whose Gram matrix has smaller eigenvalues."""
    return jnp.clip(3.5 * jnp.sqrt(share_of_lam_max), 0.02, 0.7)


def common_rho(gram: jax.Array) -> jax.Array:
    """One rho for every instance of a tall matrix.

    A support's eigenvalues lie between 1 and the whole matrix's, and so does this power of their
    geometric mean. Supports too small for it to suit are finished by the polish.
    """
    pivots = jnp.diagonal(cholesky(gram + 0.01 * jnp.eye(len(gram), dtype=gram.dtype))) ** 2
    return jnp.exp(2 / 3 * jnp.mean(jnp.log(pivots)))


def next_rho(rho: jax.Array, move: jax.Array, curvature: jax.Array) -> jax.Array:
    """Move rho halfway, in ratio, to ‖Ad‖/‖d‖, where d is the last move and `curvature` ‖Ad‖²."""
    target = jnp.clip(jnp.sqrt(curvature / dot(move, move)), rho / 10, 10 * rho)
    return jnp.where(curvature > 0, jnp.clip(jnp.sqrt(rho * target), 1e-4, 1e2), rho)


def at_rho(problem: Scaled, w: jax.Array, rho: jax.Array, new_rho: jax.Array) -> jax.Array:
    """The w that has the same z and the same multiplier at a new rho."""
    return w + (w - problem.penalty.prox(w, 1 / rho)) * (rho / new_rho - 1)
