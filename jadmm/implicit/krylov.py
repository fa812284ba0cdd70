"""Matrix-free linear solvers that run on the pool. Callers check the residual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import lapack, tree
from jadmm.linalg.products import matvec, rmatvec

Matvec = Callable[[Any], Any]


def conjugate_gradients(
    apply: Matvec, rhs: Any, start: Any = None, *, tolerance: Any, max_iter: int, needed: Any = True
) -> Any:
    """Solve a positive semidefinite system over pytrees, to a residual of tolerance·‖rhs‖."""
    goal = tolerance**2 * tree.vdot(rhs, rhs)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, residual, direction, size = state
        bent = apply(direction)
        curvature = tree.vdot(direction, bent)
        length = jnp.where((curvature > 0) & (size > goal), size / curvature, 0)
        residual = tree.add_scaled(residual, -length, bent)
        new_size = tree.vdot(residual, residual)
        turned = tree.add_scaled(residual, jnp.where(size > 0, new_size / size, 0), direction)
        return tree.add_scaled(x, length, direction), residual, turned, new_size

    def advance(state: tuple[Any, ...], turn: Any) -> tuple[Any, jax.Array]:
        state = turn.repeat(step, state)
        return state, state[-1] > goal

    residual = rhs if start is None else tree.sub(rhs, apply(start))
    size = tree.vdot(residual, residual)
    state = (tree.zeros_like(rhs) if start is None else start, residual, residual, size)
    return loop.run(advance, state, needed & (size > goal), max_iter=max_iter, burst=4)[0][0]


def gmres(apply: Matvec, rhs: jax.Array, *, tolerance: float, cycles: int = 300) -> jax.Array:
    """Solve a square system by restarted GMRES, to a residual of tolerance·‖rhs‖."""
    # A longer cycle converges in fewer products, but holds a vector for each.
    length = min(rhs.size, max(20, min(80, 2**23 // rhs.size)))
    goal = tolerance * tree.norm(rhs)

    def advance(state: tuple[jax.Array, jax.Array], _: Any) -> tuple[Any, jax.Array]:
        x, residual = state
        new_x = x + _cycle(apply, residual, length, goal)
        new_residual = rhs - apply(new_x)
        before, after = tree.norm(residual), tree.norm(new_residual)
        state = tree.where(after < before, (new_x, new_residual), state)
        return state, (after > goal) & (after < 0.999 * before)

    start = (jnp.zeros_like(rhs), rhs)
    scratch = length * rhs.size
    return loop.run(advance, start, goal > 0, max_iter=cycles, drain=False, scratch=scratch)[0][0]


def _cycle(apply: Matvec, rhs: jax.Array, length: int, goal: jax.Array) -> jax.Array:
    """Minimise the residual over a Krylov space. `turn` rotates Arnoldi's matrix to `upper`."""
    size = tree.norm(rhs)

    def unfinished(carry: tuple[jax.Array, ...]) -> jax.Array:
        k, _, _, turn = carry
        return (k < length) & (size * jnp.abs(turn[k, 0]) > goal)

    def extend(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, basis, upper, turn = carry
        vector, column = apply(basis[k]), jnp.zeros(length + 1, rhs.dtype)
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal.
            overlap = matvec(basis, vector)
            vector, column = vector - rmatvec(basis, overlap), column + overlap
        rest = tree.norm(vector)
        basis = basis.at[k + 1].set(vector / jnp.where(rest > 0, rest, 1))
        column = matvec(turn, column)
        radius = jnp.hypot(column[k], rest)
        cos, sin = column[k] / radius, rest / radius
        first, second = turn[k], turn[k + 1]
        turn = turn.at[k].set(cos * first + sin * second).at[k + 1].set(cos * second - sin * first)
        return k + 1, basis, upper.at[:, k].set(column.at[k].set(radius)[:length]), turn

    basis = jnp.zeros((length + 1, rhs.size), rhs.dtype).at[0].set(rhs / size)
    start = (
        jnp.int32(0),
        basis,
        jnp.eye(length, dtype=rhs.dtype),
        jnp.eye(length + 1, dtype=rhs.dtype),
    )
    k, basis, upper, turn = lax.while_loop(unfinished, extend, loop.varying(start))
    target = jnp.where(jnp.arange(length) < k, size * turn[:length, 0], 0)
    return rmatvec(basis[:length], lapack.solve_triangular(upper, target, lower=False))
