"""The lasso's own system for derivatives: the Gram matrix on the support."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import implicit, loop
from jadmm.linalg import select
from jadmm.linalg.factor import cholesky, cholesky_solve
from jadmm.linalg.products import count, dot, matvec, rmatvec
from jadmm.problems.lasso.polish import working_set_size
from jadmm.problems.lasso.scaled import Columns


def differentiable(
    data: tuple[Any, ...],
    positive: bool,
    scale: jax.Array,
    outputs: tuple[jax.Array, jax.Array, jax.Array],
    usable: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Give (x, dual, objective) their derivatives in `data` = (A, b, lam, weights, l2).

    On the support Aᵀ(b−Ax) − l2·x = lam·weights·sign(x), and off it x = 0. The unknown is x/scale,
    so that the system has a unit diagonal whatever the columns' units.
    """
    A, b, lam, weights, l2 = data
    x = outputs[0]
    support = usable & (x != 0)
    if not positive:
        support |= usable & (lax.stop_gradient(lam if weights is None else lam * weights) == 0)

    def equation(w: jax.Array) -> tuple[jax.Array, Any]:
        sign = jnp.where(support, jnp.sign(w), 0)
        x = jnp.where(support, scale * w, 0)
        residual = b - matvec(A, x)
        ridge = 0 if l2 is None else l2 * x
        y = rmatvec(A, residual) - ridge
        # Off the support a penalty may be infinite.
        force = jnp.where(sign != 0, lam, 0)
        force = sign * (force if weights is None else force * jnp.where(sign != 0, weights, 0))
        objective = jnp.sum(residual**2) / 2 + dot(x, force + ridge / 2)
        return jnp.where(support, scale * (force - y), w), (x, y, objective)

    solver = jax.tree_util.Partial(_solve_on_support, A, l2, support)
    return implicit.attach(equation, x / scale, outputs, usable, solver)


def _solve_on_support(A: jax.Array, l2: Any, support: jax.Array, rhs: jax.Array) -> jax.Array:
    return loop.by_sharing(_solve, A, l2, support, rhs)


def _solve(shared: bool, A: jax.Array, l2: Any, support: jax.Array, rhs: jax.Array) -> jax.Array:
    """By Cholesky if the support is small, and by conjugate gradients if it is not."""
    columns = Columns.of(A, shared)
    (m, n), eps = A.shape, float(jnp.finfo(A.dtype).eps)
    ridge = jnp.zeros_like(columns.scale) if l2 is None else l2 * columns.scale**2
    size = working_set_size(m, n)
    inside = jnp.where(support, rhs, 0)

    def direct(rhs: jax.Array) -> jax.Array:
        index = select.positions(support, size)
        real, eye = index < n, jnp.eye(size, dtype=rhs.dtype)
        gram = columns.block(index) + eye * select.take(ridge, index)[None]
        factor = cholesky(jnp.where(real[:, None] & real[None], gram, eye))
        d = cholesky_solve(factor, jnp.where(real, select.take(rhs, index), 0))
        # Dependent columns leave a pivot that is only rounding.
        regular = jnp.diagonal(factor).min() ** 2 > size * eps
        return select.spread(jnp.where(regular, d, jnp.nan), index, n)

    small = count(support, A.dtype) <= size
    d = loop.when(small, direct, inside, scratch=2 * size**2)
    iterate = functools.partial(
        implicit.conjugate_gradients, tolerance=eps**0.8, max_iter=4 * n + 100
    )
    large = iterate(
        lambda d: jnp.where(support, columns.normal(d) + ridge * d, 0), inside, needed=~small
    )
    return jnp.where(support, jnp.where(small, d, large), rhs)
