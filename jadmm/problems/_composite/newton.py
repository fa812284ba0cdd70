"""The method of multipliers, with each augmented Lagrangian minimised by semismooth Newton steps.

With z minimised out, the augmented Lagrangian is a function of x with gradient ∇loss + Dᵀy, where
y is g's prox's other half. So the state (x, z, y) describes a subproblem completely, and moving x
moves y and z through `split`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import implicit, loop
from jadmm.linalg import tree
from jadmm.linalg.factor import cholesky, cholesky_solve
from jadmm.problems._split import SplitState

if TYPE_CHECKING:
    from jadmm.problems._composite.problem import Composite

#: Up to this many unknowns, a Newton system is factored. Larger ones try conjugate gradients.
DIRECT_SIZE = 1000
# Up to this many, a system that is too ill-conditioned for them is factored after all.
_RESCUE_SIZE = 5000
_GROWTH = 4
_HALVINGS = 24


def step(problem: "Composite", state: SplitState, first_rho: jax.Array) -> SplitState:
    """Update the multiplier if the last subproblem is solved, and take one Newton step."""
    x, z, y, rho = state
    eps = float(jnp.finfo(x.dtype).eps)
    _, (primal, dual) = problem.errors(state)
    solved = (dual.relative <= 0.3 * primal.relative) | (dual.value <= dual.floor)
    wanted = solved & (primal.value > primal.floor)
    rho = jnp.where(wanted, jnp.minimum(_GROWTH * rho, first_rho * eps**-0.6), rho)
    z, y = problem.split(
        y + jnp.where(wanted, rho * (problem.D(x) - problem.offset() - z), 0), z, rho
    )

    gradient = problem.stationarity(x, y)
    damping = 1e-3 * first_rho * dual._replace(value=tree.norm(gradient)).relative
    direction = -_solve(hessian(problem, SplitState(x, z, y, rho)), damping, gradient)

    prediction, bend = problem.predict(x), problem.predict(direction)
    slope, move = problem.slope(prediction), problem.D(direction)
    descent = tree.vdot(gradient, direction)

    def derivative(t: jax.Array) -> jax.Array:
        smooth = tree.vdot(problem.slope(prediction + t * bend) - slope, bend)
        return descent + smooth + tree.vdot(problem.split(y + t * rho * move, z, rho)[1] - y, move)

    t = jnp.where(descent < 0, _root(derivative, descent), 0)
    z, y = problem.split(y + t * rho * move, z, rho)
    return SplitState(jnp.where(t > 0, x + t * direction, x), z, y, rho)


def hessian(problem: "Composite", state: SplitState) -> Callable[[jax.Array], jax.Array]:
    """The product with the Hessian of the augmented Lagrangian."""
    x, z, y, rho = state

    def gradient(d: jax.Array) -> jax.Array:
        return problem.stationarity(x + d, problem.split(y + rho * problem.D(d), z, rho)[1])

    return jax.linearize(gradient, jnp.zeros_like(x))[1]


def as_matrix(apply: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """The matrix of a symmetric map on x's space."""
    return jax.vmap(apply)(loop.varying(jnp.eye(len(x), dtype=x.dtype)))


def _solve(
    apply: Callable[[jax.Array], jax.Array], damping: jax.Array, rhs: jax.Array
) -> jax.Array:
    n = len(rhs)

    def direct(_: jax.Array) -> jax.Array:
        matrix = as_matrix(apply, rhs)
        rounding = 4 * n**0.5 * jnp.finfo(rhs.dtype).eps * jnp.diagonal(matrix)
        return cholesky_solve(cholesky(matrix + jnp.diag(damping + rounding)), rhs)

    def damped(d: jax.Array) -> jax.Array:
        return apply(d) + damping * d

    if n <= DIRECT_SIZE:
        return direct(rhs)
    if n > _RESCUE_SIZE:
        return implicit.conjugate_gradients(damped, rhs, tolerance=1e-3, max_iter=DIRECT_SIZE)
    # Products are so much faster in bulk that this many cost about as much as the factor.
    d = implicit.conjugate_gradients(damped, rhs, tolerance=1e-3, max_iter=n // 16)
    poor = tree.norm(damped(d) - rhs) > 1e-2 * tree.norm(rhs)
    return loop.when(poor, direct, d, cpu_width=1, scratch=n**2)


def _root(increasing: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The zero of an increasing function in (0, 1], or 1, by bisection of its logarithm."""

    def halve(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        top, width = bracket
        return jnp.where(increasing(jnp.exp(top - width)) > 0, top - width, top), width / 2

    start = loop.varying((jnp.zeros_like(like), jnp.full_like(like, 16)))
    return jnp.exp(lax.fori_loop(0, _HALVINGS, halve, start)[0])
