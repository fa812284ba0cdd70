"""A call outside `jit`, which can look at its results as they come.

It runs the phases as programs of their own, so one that no instance needs is never compiled. It
rounds the batch up to a standard size, and on a CPU splits it over the cores. The answers are those
of the one traced program.
"""

import math
from typing import Any

import chex
import jax
import numpy as np

from jadmm import inputs
from jadmm.driver import program
from jadmm.driver.program import NO_PHASE, Packed, Plan
from jadmm.driver.progress import Progress
from jadmm.inputs import Options
from jadmm.loop import cores, programs

# With a shared factor of side n, up to n/4 instances are faster whole than split.
_SIDE_PER_INSTANCE = 4
# A batch that is not split is copied to round it up, unless it has more entries than this.
_MOST_COPIED = 2**24


def applies(plan: Plan, args: chex.ArrayTree) -> bool:
    """Whether the arguments are arrays with values on one device, and nothing is being traced."""
    if plan.roles[0].ndim is None or isinstance(jax.device_put(np.int32(0)), jax.core.Tracer):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    return jax.sharding.get_abstract_mesh().empty and not any(
        isinstance(a, jax.core.Tracer) or len(a.sharding.device_set) > 1 for a in arrays
    )


def solve(plan: Plan, data: list[chex.ArrayTree], warm: chex.ArrayTree, options: Options) -> Packed:
    """`program.whole`, a phase at a time. Nothing is still running when it returns."""
    batches = plan.batches(data, warm)
    split = _split(plan, data, warm, batches)
    given = list(zip((*data, warm), batches.values(), strict=True))
    calls = []
    for share in split.shares:
        *own_data, own_warm = (split.part(arg, batch, share) for arg, batch in given)
        calls.append((own_data, own_warm, options, split.wanted(share)))

    progress: list[Any] = [None] * len(calls)
    solutions: list[Any] = [None] * len(calls)
    numbers = [0] * len(calls)
    with cores.Threads() as threads:
        while (number := min(numbers)) != NO_PHASE:
            due = [k for k, own in enumerate(numbers) if own == number]
            arguments = [(*calls[k], progress[k]) for k in due]
            if len(calls) == 1:
                results = [jax.block_until_ready(_stage(plan, number, *arguments[0]))]
            else:
                results = [
                    run.result() for run in threads.launch(_stage, (plan, number), arguments)
                ]
            for k, result in zip(due, results, strict=True):
                progress[k], following, solutions[k] = result
                numbers[k] = int(following)
        return split.joined(solutions, threads.map)


def _split(
    plan: Plan, data: list[chex.ArrayTree], warm: chex.ArrayTree, batches: dict[str, tuple]
) -> cores.Split:
    shape = inputs.batch_shape(**batches)
    count = cores.standard(math.prod(shape))
    sizes = [sum(map(np.size, jax.tree.leaves(arg))) for arg in (*data, warm)]
    copies = [max(math.prod(batch), 1) for batch in batches.values()]
    entries = sum(size // own for size, own in zip(sizes, copies, strict=True))
    parts = cores.worth(count, entries, (data, warm))
    if parts > 1 and not _mostly_set_up(plan, data, batches, count):
        return cores.Split.of(shape, parts, rounded=True)
    batched = sum(size for size, own in zip(sizes, copies, strict=True) if own > 1)
    return cores.Split.of(shape, 1, rounded=batched <= _MOST_COPIED)


def _mostly_set_up(
    plan: Plan, data: list[chex.ArrayTree], batches: dict[str, tuple], count: int
) -> bool:
    """Whether the work is mostly a shared factor, which each part of a split would make again."""
    names = plan.kind.factored
    if not names or any(math.prod(batches[name]) > 1 for name in names):
        return False
    matrices = [value for role, value in zip(plan.roles, data, strict=True) if role.ndim == 2]
    return _SIDE_PER_INSTANCE * count <= max(min(np.shape(matrix)[-2:]) for matrix in matrices)


@programs.jit(static=2, donates_last=True)
def _stage(
    plan: Plan,
    number: int,
    data: list[chex.ArrayTree],
    warm: chex.ArrayTree,
    options: Options,
    wanted: jax.Array,
    progress: Progress | None,
) -> tuple[Progress, jax.Array, Packed]:
    """`program.stage`, and the solution in case no other phase is needed."""
    progress, following = program.stage(plan, number, data, warm, options, wanted, progress)
    return progress, following, program.finish(plan, data, options, progress)
