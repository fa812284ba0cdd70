"""Parts of a batch, of a few standard lengths, side by side on a CPU's cores.

XLA runs a loop of small kernels on one core, and two loops in one program in turn. Two runs of a
program, from two threads, do use two cores. A part is as long as the next standard length, so that
batches of nearby sizes share its program.
"""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jadmm import target
from jadmm.loop.programs import Jitted

# A part must hold this many entries, counting shared ones for each instance, to repay its thread.
_LEAST_ENTRIES = 2**17
# Parts of about this many instances keep a call of any size quick to interrupt.
_MOST_INSTANCES = 2**15
# XLA reads an array in place only if it starts at a multiple of this many bytes.
_ALIGNMENT = 64
# Up to this size a batch is rounded up by at most a half, and past it by at most an eighth.
_SMALL_BATCH = 256


def standard(size: int) -> int:
    """The least standard length that holds `size` instances: 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    octave = 1 << max(size - 1, 1).bit_length() - 1
    step = max(octave // (2 if size <= _SMALL_BATCH else 8), 1)
    return size + -size % step


class Split(NamedTuple):
    """Parts of one `length` along an axis of a batch. Each answers for its share of the axis.

    A part is filled up with its neighbour's instances, or with copies of its own, which cannot be
    slow or invalid anew.
    """

    shape: tuple[int, ...]
    axis: int
    shares: tuple[range, ...]
    length: int

    @classmethod
    def of(
        cls, shape: tuple[int, ...], cores: int, rounded: bool, least: int = _MOST_INSTANCES
    ) -> "Split":
        """Split a batch over `cores`, into parts of a standard length if `rounded`.

        A core takes several parts in turn if each then still has `least` instances.
        """
        if not math.prod(shape) > 1:
            return cls(shape, 0, (range(shape[0] if shape else 0),), shape[0] if shape else 0)
        # Parts of an outer axis are contiguous, and leave whole what inner axes share.
        wide = (k for k, size in enumerate(shape) if size >= max(cores, 2))
        axis = next(wide, int(np.argmax(shape)))
        size = shape[axis]
        fitting = standard(math.prod(shape)) // (cores * min(least, _MOST_INSTANCES))
        turns = 1 << max(fitting, 1).bit_length() - 1 if cores > 1 else 1
        count = min(cores * turns, size)
        length = math.ceil((standard(size) if rounded else size) / count)
        shares = (range(size * k // count, size * (k + 1) // count) for k in range(count))
        return cls(shape, axis, tuple(shares), length)

    @property
    def is_whole(self) -> bool:
        """Whether the one part is the batch itself."""
        return len(self.shares) == 1 and len(self.shares[0]) == self.length

    def part(self, arg: chex.ArrayTree, batch: tuple[int, ...], share: range) -> chex.ArrayTree:
        """What a part takes of an argument whose leaves have the leading axes `batch`."""
        axis = self.axis - len(self.shape) + len(batch)
        if self.is_whole or axis < 0 or batch[axis] == 1:
            return arg
        start, size = self._start(share), self.shape[self.axis]
        fits = self.length <= size
        chosen = slice(start, start + self.length) if fits else np.arange(self.length) % size
        index = (*[slice(None)] * axis, chosen)
        return jax.tree.map(lambda leaf: _cheap_to_index(leaf)[index], arg)

    def wanted(self, share: range) -> np.ndarray:
        """Which of a part's instances it answers for."""
        if self.is_whole:
            return np.ones(self.shape, bool)
        wanted = np.zeros(
            (*self.shape[: self.axis], self.length, *self.shape[self.axis + 1 :]), bool
        )
        wanted[self.own(share)] = True
        return wanted

    def _start(self, share: range) -> int:
        return max(min(share.start, self.shape[self.axis] - self.length), 0)

    def own(self, share: range) -> tuple[slice, ...]:
        """Where a share is within its part."""
        start = self._start(share)
        return *[slice(None)] * self.axis, slice(share.start - start, share.stop - start)


class Joined:
    """The results of a split's parts as one. Each is copied in as it ends, on any thread."""

    def __init__(self, split: Split):
        self._split = split
        self._whole: chex.ArrayTree = None
        self._lock = threading.Lock()

    def write(self, share: range, part: chex.ArrayTree) -> None:
        """Take a part's result."""
        split = self._split
        if split.is_whole:
            self._whole = part
            return
        own = split.own(share)
        if len(split.shares) == 1:
            self._whole = jax.tree.map(lambda leaf: _cheap_to_index(leaf)[own], part)
            return
        with self._lock:
            if self._whole is None:
                rank = len(split.shape)
                self._whole = jax.tree.map(
                    lambda leaf: _aligned(split.shape + leaf.shape[rank:], leaf.dtype), part
                )
        place = (*[slice(None)] * split.axis, slice(share.start, share.stop))
        for into, leaf in zip(jax.tree.leaves(self._whole), jax.tree.leaves(part), strict=True):
            into[place] = np.asarray(leaf)[own]

    def result(self) -> chex.ArrayTree:
        """The whole, once every part is in."""
        return self._whole if self._split.is_whole else jax.device_put(self._whole)


def worth(count: int, entries: int, arrays: chex.ArrayTree) -> int:
    """How many cores repay a batch of `count` instances that each read `entries` numbers."""
    # An accelerator's program keeps its batched LAPACK calls, and two of those at once deadlock.
    if target.platform() != "cpu" or not _at_hand(arrays):
        return 1
    return max(min(target.cores(), count * entries // _LEAST_ENTRIES), 1)


class Threads(ThreadPoolExecutor):
    """A thread for each core. Leaving its ``with`` block, as an interrupt does, drops the queue."""

    def __init__(self) -> None:
        super().__init__(target.cores())

    def __exit__(self, *_: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)

    def launch(
        self, fn: Jitted, static: tuple, calls: Sequence[tuple], then: Callable[[int, Any], Any]
    ) -> list[Future]:
        """Start ``then(k, fn(*static, *calls[k]))`` for each k."""
        # JAX's settings belong to a thread, so what reads them happens on this one.
        compiled, x64 = fn.compiled(*static, *calls[0]), jax.enable_x64.value

        def run(k: int) -> Any:
            with jax.enable_x64(x64):
                return then(k, jax.block_until_ready(compiled(*calls[k])))

        return [self.submit(run, k) for k in range(len(calls))]


def _at_hand(arrays: chex.ArrayTree) -> bool:
    """Whether the default device is a CPU, and no array is tied to another."""
    device = jax.default_device.value or jax.default_backend()
    on_cpu = (device if isinstance(device, str) else device.platform) == "cpu"
    tied = [a for a in jax.tree.leaves(arrays) if isinstance(a, jax.Array) and a.committed]
    return on_cpu and all(a.devices() == {jax.local_devices()[0]} for a in tied)


def _cheap_to_index(leaf: Any) -> Any:
    """NumPy's view of an array in the host's memory. JAX would compile for each new index."""
    return np.asarray(leaf) if _at_hand(leaf) or not isinstance(leaf, jax.Array) else leaf


def _aligned(shape: tuple[int, ...], dtype: jnp.dtype) -> np.ndarray:
    """An empty array that JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
