"""The proximal method of multipliers, which reaches high accuracy where ADMM crawls.

A round minimises the augmented Lagrangian plus (sigma/2)‖s‖² over the step s from x. That function
is convex and piecewise quadratic, so Newton's method with an exact line search ends on it. Working
in s, with the bounds shifted by Ax, keeps the digits that a large rho would otherwise cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg.factor import cholesky_solve
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.problems.qp.problem import Problem
from jadmm.problems.qp.splitting import Iterate, largest_rho
from jadmm.problems.qp.systems import penalised_factor

NEWTON_STEPS = 40


class _Newton(NamedTuple):
    s: jax.Array
    push: jax.Array  # rho·As
    steps: jax.Array
    done: jax.Array


def first_penalties(problem: Problem, admm_rho: jax.Array) -> jax.Array:
    """Start mildly: the larger rho is, the more Newton steps a distant minimum takes."""
    rho = jnp.minimum(admm_rho, 1)
    return jnp.where(problem.equal, 10 * rho, rho)


def multiplier_round(
    problem: Problem, start: Iterate, limit: jax.Array
) -> tuple[Iterate, jax.Array, jax.Array]:
    """One round of at most `limit` steps. Returns the iterate, the y to judge, and the steps."""
    P, q, A, lower, upper = problem
    x, _, y, rho, sigma = start
    Ax, slope = matvec(A, x), matvec(P, x) + q
    above, below = y + rho * (Ax - upper), y + rho * (Ax - lower)

    def multipliers(push: jax.Array) -> jax.Array:
        return jnp.maximum(above + push, 0) + jnp.minimum(below + push, 0)

    def step(state: _Newton) -> _Newton:
        s, push = state.s, state.push
        now = multipliers(push)
        gradient = slope + matvec(P, s) + sigma * s + rmatvec(A, now)
        factor = penalised_factor(P, A, jnp.where(problem.equal | (now != 0), rho, 0), sigma)
        d = -cholesky_solve(factor, gradient)
        Ad, descent = matvec(A, d), -dot(gradient, d)
        rate, curvature = rho * Ad, jnp.maximum(dot(d, matvec(P, d)), 0) + sigma * dot(d, d)
        length = _root(
            lambda t: t * curvature - descent + dot(Ad, multipliers(push + t * rate) - now),
            -jnp.concatenate([(above + push) / rate, (below + push) / rate]),
        )
        s, push = s + length * d, push + length * rate
        new = multipliers(push)
        same_piece = jnp.all(problem.equal | (jnp.sign(new) == jnp.sign(now)))
        terms = jnp.abs(slope) + rmatvec(jnp.abs(A), jnp.abs(now))
        whole_move = sigma * dot(s, s) + dot(new - y, (new - y) / rho)
        # The minimum is reached, or what is left to gain is negligible, or is only rounding.
        done = (
            (same_piece & (jnp.abs(length - 1) < 0.1))
            | (descent <= problem.eps**0.6 * whole_move)
            | (jnp.max(jnp.abs(gradient)) <= 10 * problem.eps * jnp.max(terms))
        )
        return _Newton(s, push, state.steps + 1, done)

    first = _Newton(jnp.zeros_like(x), jnp.zeros_like(y), jnp.int32(0), jnp.asarray(False))
    end = lax.while_loop(lambda c: ~c.done & (c.steps < limit), step, loop.varying(first))
    new = multipliers(end.push)
    violation = (new - y) / rho
    moved = Iterate(x + end.s, problem.clip(Ax + (end.push - (new - y)) / rho), new, rho, sigma)
    tightened = _tighten(problem, moved, end.s, jnp.abs(violation), jnp.abs(Ax - start.z))
    # The multipliers of an unfinished minimisation can be far off, so then only x moves.
    unfinished = start._replace(x=moved.x)
    return (
        jax.tree.map(lambda a, b: jnp.where(end.done, a, b), tightened, unfinished),
        new,
        end.steps,
    )


def _tighten(
    problem: Problem, iterate: Iterate, s: jax.Array, violation: jax.Array, before: jax.Array
) -> Iterate:
    """Raise rho on the rows that lag, and lower sigma if it is what holds x back."""
    x, _, _, rho, sigma = iterate
    share = violation / jnp.max(violation)
    noise = 100 * problem.eps * matvec(jnp.abs(problem.A), jnp.abs(x))
    lagging = (violation > jnp.maximum(before / 10, noise)) & (share > 0.01)
    raised = jnp.minimum(rho * jnp.clip(20 * share, 2, 20), largest_rho(problem))
    held_back = sigma * dot(s, s) > 0.01 * dot(violation, rho * violation)
    return iterate._replace(
        rho=jnp.where(lagging, raised, rho),
        sigma=jnp.where(held_back, jnp.maximum(sigma / 10, problem.eps**0.77), sigma),
    )


def _root(rising: Callable[[jax.Array], jax.Array], kinks: jax.Array) -> jax.Array:
    """The t ≥ 0 at which a rising function is zero. It is linear between the kinks."""
    ends = jnp.asarray([0, jnp.inf], kinks.dtype)
    kinks = lax.sort(jnp.concatenate([ends, jnp.where(kinks > 0, kinks, jnp.inf)]), is_stable=False)

    def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = (low + high) // 2
        before = (kinks[middle] < jnp.inf) & (rising(kinks[middle]) < 0)
        return jnp.where(before, middle, low), jnp.where(before, high, middle)

    bracket = loop.varying((jnp.int32(0), jnp.int32(len(kinks) - 1)))
    low, high = lax.while_loop(lambda b: b[1] - b[0] > 1, halve, bracket)
    left, right = kinks[low], jnp.minimum(kinks[high], 2 * kinks[low] + 1)
    at_left, at_right = jax.vmap(rising)(jnp.stack([left, right]))
    t = left - at_left * (right - left) / (at_right - at_left)
    return jnp.where((at_right > at_left) & (at_left < 0), jnp.minimum(t, kinks[high]), left)
