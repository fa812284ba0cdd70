"""Parts of a batch, side by side on a CPU's cores.

XLA runs a loop of small kernels on one core, and two loops in one program in turn. Two runs of a
program, from two threads, do use two cores.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import chex
import jax
import numpy as np

from jadmm import target

# A part must hold this many entries, counting shared ones for each instance, to repay its thread.
_LEAST_ENTRIES = 2**17
# Parts of this many instances keep a call of any size quick to interrupt.
_MOST_INSTANCES = 2**16
# XLA reads an array in place only if it is aligned, as a multiple of this many numbers is.
_ALIGNMENT = 16


class Split(NamedTuple):
    """Equal parts along one of a batch's `rank` axes. The last may overlap the one before."""

    rank: int
    axis: int
    starts: tuple[int, ...]
    length: int

    @classmethod
    def of(cls, shape: tuple[int, ...], entries: int, arrays: chex.ArrayTree) -> "Split":
        """Split a batch whose instances each read `entries` numbers, if that is worth it."""
        count = math.prod(shape)
        cores = min(target.cores(), count * entries // _LEAST_ENTRIES)
        if cores < 2 or count < 2 or not _at_hand(arrays):
            return cls(len(shape), 0, (0,), 0)
        # Parts of an outer axis are contiguous, and leave whole what inner axes share.
        axis = next((k for k, size in enumerate(shape) if size >= cores), int(np.argmax(shape)))
        size = shape[axis]
        length = math.ceil(size / (cores * math.ceil(count / cores / _MOST_INSTANCES)))
        length += -length % _ALIGNMENT if length > 8 * _ALIGNMENT else 0
        return cls(len(shape), axis, (*range(0, size - length, length), size - length), length)

    def part(self, arg: chex.ArrayTree, batch: tuple[int, ...], start: int) -> chex.ArrayTree:
        """A view of an argument whose leaves have the leading axes `batch`."""
        axis = self.axis - self.rank + len(batch)
        if axis < 0 or batch[axis] == 1:
            return arg
        index = (slice(None),) * axis + (slice(start, start + self.length),)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], arg)

    def joined(self, parts: Sequence[chex.ArrayTree], concatenate: Callable) -> chex.ArrayTree:
        """The results of the parts as one, by NumPy's or JAX's `concatenate`."""
        ends = [*self.starts[1:], self.starts[-1] + self.length]
        before = (slice(None),) * self.axis
        kept = [(*before, slice(end - at)) for at, end in zip(self.starts, ends, strict=True)]

        def join(*leaves: jax.Array) -> jax.Array:
            return concatenate([leaf[k] for leaf, k in zip(leaves, kept, strict=True)], self.axis)

        return jax.tree.map(join, *parts)


class Threads(ThreadPoolExecutor):
    """A thread for each core. Leaving its ``with`` block, as an interrupt does, drops the queue."""

    def __init__(self) -> None:
        super().__init__(target.cores())

    def __exit__(self, *_: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)

    def launch(self, fn: Any, static: tuple, calls: Sequence[tuple]) -> list[Future]:
        """Start ``fn(*static, *args)`` for each of the `calls`, where `fn` is jitted."""
        # JAX's settings belong to a thread, so everything that reads them happens on this one.
        calls = jax.device_put(list(calls))
        compiled = fn.lower(*static, *calls[0]).compile()
        return [self.submit(lambda a: jax.block_until_ready(compiled(*a)), args) for args in calls]


def _at_hand(arrays: chex.ArrayTree) -> bool:
    """Whether the default device is a CPU, and no array is tied to another."""
    device = jax.default_device.value or jax.default_backend()
    on_cpu = (device if isinstance(device, str) else device.platform) == "cpu"
    tied = [a for a in jax.tree.leaves(arrays) if isinstance(a, jax.Array) and a.committed]
    return on_cpu and all(a.devices() == {jax.local_devices()[0]} for a in tied)
