"""A call outside `jit`, which can look at its results as they come.

It runs the phases as programs of their own, so one that no instance needs is never compiled. On
CPU it also splits the batch over the cores. The answers are those of the one traced program.
"""

import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jadmm import inputs
from jadmm.driver import program
from jadmm.driver.program import NO_PHASE, Packed, Plan
from jadmm.driver.progress import Progress
from jadmm.inputs import Options
from jadmm.loop import cores

_stage = jax.jit(program.stage, static_argnums=(0, 1), donate_argnums=5)
# With a shared factor of side n, up to n/4 instances are faster whole than split.
_SIDE_PER_INSTANCE = 4


def applies(plan: Plan, args: chex.ArrayTree) -> bool:
    """Whether the arguments are arrays with values on one device, and nothing is being traced."""
    if plan.roles[0].ndim is None or isinstance(jax.device_put(np.int32(0)), jax.core.Tracer):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(a, jax.core.Tracer) or len(a.sharding.device_set) > 1 for a in arrays
    )


def solve(plan: Plan, data: list[chex.ArrayTree], warm: chex.ArrayTree, options: Options) -> Packed:
    """`program.whole`, a phase at a time."""
    batches = plan.batches(data, warm)
    shape = inputs.batch_shape(**batches)
    given = list(zip((*data, warm), batches.values(), strict=True))
    entries = sum(
        np.size(leaf) // max(math.prod(own), 1)
        for arg, own in given
        for leaf in jax.tree.leaves(arg)
    )
    split = cores.Split.of(shape, entries, (data, warm))
    if len(split.starts) == 1 or _mostly_set_up(plan, data, batches, math.prod(shape)):
        ended, number = None, 0
        while number != NO_PHASE:
            ended, number, packed = _stage_and_finish(plan, number, data, warm, options, ended)
            number = int(number)
        return packed

    parts = [[split.part(arg, own, start) for arg, own in given] for start in split.starts]
    progress: list[Any] = [None] * len(parts)
    numbers = [0] * len(parts)
    with cores.Threads() as threads:
        while (number := min(numbers)) != NO_PHASE:
            due = [k for k, own in enumerate(numbers) if own == number]
            calls = [(parts[k][:-1], parts[k][-1], options, progress[k]) for k in due]
            for k, call in zip(due, threads.launch(_stage, (plan, number), calls), strict=True):
                progress[k], following = call.result()
                numbers[k] = int(following)
    return _finish(plan, split, data, options, progress)


def _mostly_set_up(
    plan: Plan, data: list[chex.ArrayTree], batches: dict[str, tuple], count: int
) -> bool:
    """Whether the work is mostly a shared factor, which each part of a split would make again."""
    names = plan.kind.factored
    if not names or any(math.prod(batches[name]) > 1 for name in names):
        return False
    matrices = [value for role, value in zip(plan.roles, data, strict=True) if role.ndim == 2]
    return _SIDE_PER_INSTANCE * count <= max(min(np.shape(matrix)[-2:]) for matrix in matrices)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=5)
def _stage_and_finish(
    plan: Plan,
    number: int,
    data: list[chex.ArrayTree],
    warm: chex.ArrayTree,
    options: Options,
    progress: Progress | None,
) -> tuple[Progress, jax.Array, Packed]:
    progress, following = program.stage(plan, number, data, warm, options, progress)
    return progress, following, program.finish(plan, data, options, progress)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _finish(
    plan: Plan,
    split: cores.Split,
    data: list[chex.ArrayTree],
    options: Options,
    parts: list[Progress],
) -> Packed:
    return program.finish(plan, data, options, split.joined(parts, jnp.concatenate))
