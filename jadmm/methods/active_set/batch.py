"""The active-set method as one kernel, which takes the instances of a batch in turn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jadmm.loop import inside
from jadmm.loop.kernel import in_turn, one_kernel
from jadmm.methods.active_set.method import Quadratic, admit, minimise
from jadmm.methods.active_set.support import Support


class Minimum(NamedTuple):
    """Where the method ended. Only a certificate can say whether that is the optimum.

    Attributes:
        x: Shape (n,), with exact zeros.
        pivots: How many entries joined or left the set.
        trace: That of the inverse of G on the set.
    """

    x: jax.Array
    pivots: jax.Array
    trace: jax.Array


def solve(
    problem: Quadratic,
    start: jax.Array | None,
    limit: jax.Array,
    capacity: int,
    level: jax.Array | None = None,
) -> Minimum:
    """Minimise ½xᵀGx − cᵀx + Σ max(loᵢ·xᵢ, hiᵢ·xᵢ).

    Args:
        problem: One instance.
        start: Shape (n,), with no entry on a side whose bound is infinite. ``None`` is zero.
        limit: About the most pivots to make. With 0, the instance costs almost nothing.
        capacity: The most entries of x that may be nonzero.
        level: If given, instances under `vmap` that share their Hessian and start from zero form
            a path. They are taken by falling level, and each starts where the last one ended.
    """

    def run(size: int | None, batched: Any, *args: Any) -> Minimum:
        (varies, *_), level = batched, args[-1]
        shared = size is not None and not any(jax.tree.leaves(varies.hessian))
        chained = shared and start is None and level is not None and batched[-1]
        order = jnp.argsort(-level, dtype=jnp.int32) if chained else None
        step = functools.partial(_instance, capacity, chained, chained and not varies.ridge)
        return _over_batch(step, capacity, size, batched[:-1], args[:-1], order)

    return _with_rule(run)(problem, start, limit, level)


def _instance(
    capacity: int,
    chained: bool,
    same_factor: bool,
    S: Support,
    problem: Quadratic,
    start: jax.Array | None,
    limit: jax.Array,
) -> tuple[Support, Minimum]:
    """Solve one instance, in the set that the last one left."""
    wanted = limit > 0
    if not chained:
        S = S.emptied()
    elif not same_factor:
        start = S.spread(S.x)
        S = inside.when(wanted, Support.emptied, S)
    if start is not None:
        S = inside.when(wanted, lambda S: admit(problem, S, start, capacity), S)
    S, pivots, _ = minimise(problem, S, capacity, limit)
    return S, Minimum(S.spread(S.x), pivots, S.W.sum_of_squares(S.top))


def _with_rule(run: Callable[..., Any]) -> Callable[..., Any]:
    """``run(size, batched, *args)`` for the innermost `vmap`, or with no size outside any."""

    @custom_vmap
    def call(*args: Any) -> Any:
        return run(None, jax.tree.map(lambda _: False, list(args)), *args)

    @call.def_vmap
    def rule(size: int, batched: list, *args: Any) -> tuple:
        results = run(size, batched, *args)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _over_batch(
    step: Callable[..., tuple[Support, Any]],
    capacity: int,
    size: int | None,
    batched: list,
    args: tuple,
    order: jax.Array | None = None,
) -> Any:
    """Hand one set from instance to instance, since making a new one costs its whole size."""

    def active_set(args: tuple, order: jax.Array | None) -> Any:
        def without_batch(leaf: jax.Array, has_axis: bool) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape[has_axis:], leaf.dtype)

        S = Support.empty(jax.tree.map(without_batch, args[0], batched[0]).hessian, capacity)
        return step(S, *args)[1] if size is None else in_turn(step, S, args, batched, size, order)

    return one_kernel(active_set)(args, order)
