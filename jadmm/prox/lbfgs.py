"""Minimise a smooth, strongly convex function of a vector, to the last digit if asked.

Directions come from optax's L-BFGS. The line search reads slopes, which convexity allows: values
stop telling points apart at half the digits. Searching and stepping share one loop, so the
function is compiled once, and under `vmap` no instance waits for another's search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.products import dot
from jadmm.prox.function import rounding

_MEMORY = 10
_EVALUATIONS = 10_000
# The evaluations in a row that may improve neither the value nor the gradient.
_PATIENCE = 40
# A step is accepted once the slope along it has shrunk to this share.
_WOLFE = 0.9


class _Point(NamedTuple):
    x: jax.Array
    value: jax.Array
    gradient: jax.Array


class _Search(NamedTuple):
    """The step to try, between a step that was too short and one that was too long."""

    direction: jax.Array
    trial: jax.Array
    short: jax.Array
    short_slope: jax.Array
    long: jax.Array
    long_slope: jax.Array


class _State(NamedTuple):
    point: _Point
    search: _Search
    memory: Any
    best: jax.Array
    idle: jax.Array
    evaluations: jax.Array
    running: jax.Array


def minimise(
    fun: Callable[[jax.Array], jax.Array], start: jax.Array, tolerance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Descend until the gradient's norm is within `tolerance` or rounding stops progress.

    Returns:
        The point, which is NaN if the function is not finite there, and whether the descent
        ended before its limit on evaluations.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    eps = float(jnp.finfo(start.dtype).eps)
    one = jnp.ones((), start.dtype)

    @jax.jit
    def evaluate(x: jax.Array) -> _Point:
        return _Point(x, *jax.value_and_grad(fun)(x))

    def turn(point: _Point, memory: Any) -> tuple[_Search, Any]:
        ascent, memory = lbfgs.update(point.gradient, memory, point.x)
        slope = -dot(ascent, point.gradient)
        return _Search(-ascent, one, 0 * one, slope, one * jnp.inf, one * jnp.inf), memory

    def advance(state: _State) -> _State:
        point, search = state.point, state.search
        tried = evaluate(point.x + search.trial * search.direction)
        first, slope = dot(point.gradient, search.direction), dot(tried.gradient, search.direction)
        noise = rounding(start) * jnp.abs(point.value)
        lower = (slope <= 0) | (tried.value <= point.value + noise)
        accepted = _is_finite(tried) & lower & (jnp.abs(slope) <= -_WOLFE * first)
        size = tree.norm(tried.gradient)
        better = accepted & ((size < state.best) | (tried.value < point.value - noise))
        # A step or a bracket within one rounding of x cannot be improved on.
        reach = jnp.where(accepted, search.trial, search.long - search.short)
        moving = reach * tree.norm(search.direction) > eps * tree.norm(point.x)
        idle = jnp.where(better, 0, state.idle + 1)
        narrowed = _narrow(search, jnp.where(_is_finite(tried), slope, jnp.inf))
        point, (search, memory) = tree.where(
            accepted, (tried, turn(tried, state.memory)), (point, (narrowed, state.memory))
        )
        running = moving & (idle < _PATIENCE) & ~(accepted & (size <= tolerance))
        best = jnp.where(accepted, jnp.minimum(size, state.best), state.best)
        return loop.varying(
            _State(point, search, memory, best, idle, state.evaluations + 1, running)
        )

    point = evaluate(start)
    # Far from the answer, a function such as exp overflows.
    point = tree.where(_is_finite(point), point, evaluate(jnp.zeros_like(start)))
    # optax would keep part of its state in the default dtype.
    memory = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, start.dtype if leaf.dtype.kind == "f" else leaf.dtype),
        jax.eval_shape(lbfgs.init, start),
    )
    size, zero = tree.norm(point.gradient), jnp.int32(0)
    state = _State(point, *turn(point, loop.varying(memory)), size, zero, zero, size > tolerance)
    end = lax.while_loop(
        lambda state: state.running & (state.evaluations < _EVALUATIONS),
        advance,
        loop.varying(state),
    )
    return jnp.where(_is_finite(end.point), end.point.x, jnp.nan), ~end.running


def _is_finite(point: _Point) -> jax.Array:
    return jnp.isfinite(point.value + dot(point.gradient, point.gradient))


def _narrow(search: _Search, slope: jax.Array) -> _Search:
    """Move one end of the bracket to the trial, and try next where the slopes' secant is zero."""
    short, short_slope, long, long_slope = tree.where(
        slope < 0,
        (search.trial, slope, search.long, search.long_slope),
        (search.short, search.short_slope, search.trial, slope),
    )
    share = jnp.clip(short_slope / (short_slope - long_slope), 0.1, 0.9)
    trial = jnp.where(long == jnp.inf, 10 * short, short + share * (long - short))
    return _Search(search.direction, trial, short, short_slope, long, long_slope)
