"""How many instances the pool holds at once."""

import contextlib
from collections.abc import Iterator

from jadmm.target import overrides as _overrides
from jadmm.target import platform

# A CPU core is fastest while the pool stays in its own cache. Matrix products reach their full
# rate at a few hundred rows.
_CPU_BYTES, _CPU_MOST = 2**21, 256
# An accelerator pays microseconds to launch each kernel, so a step must be wide to fill it.
# The limit on bytes keeps the pool a small part of the device's memory.
_ACCELERATOR_BYTES, _ACCELERATOR_MOST = 2**29, 16384


@contextlib.contextmanager
def tuning(*, pool_width: int | None = None, platform: str | None = None) -> Iterator[None]:
    """Override how batches are scheduled, for the solvers called inside a ``with`` block.

    Answers do not depend on these settings, apart from rounding.

    Args:
        pool_width: The number of instances that step together. ``None`` chooses it from the
            platform and from the size of an instance.
        platform: The platform to choose for, such as ``"cpu"``, ``"cuda"`` or ``"tpu"``.
            ``None`` is JAX's default device. Set it when you export for another platform.
    """
    if pool_width is not None and (not isinstance(pool_width, int) or pool_width < 1):
        raise ValueError(f"pool_width must be a positive integer or None, not {pool_width!r}.")
    known = ("cpu", "gpu", "cuda", "rocm", "tpu")
    if platform is not None and platform not in known:
        raise ValueError(f"platform must be None or one of {known}, not {platform!r}.")
    outer_width, outer_platform = _overrides.value
    with _overrides((pool_width or outer_width, platform or outer_platform)):
        yield


def pool_width(own_bytes: int, shared_bytes: int, cpu_width: int | None) -> int:
    """The width for instances of `own_bytes` each that all read `shared_bytes` at every step."""
    on_cpu = platform() == "cpu"
    if on_cpu and cpu_width is not None:
        return cpu_width
    if _overrides.value[0] is not None:
        return _overrides.value[0]
    # A shared matrix too large for the cache is read once a step, so more rows make it cheaper.
    budget = max(_CPU_BYTES, 4 * shared_bytes) if on_cpu else _ACCELERATOR_BYTES
    fitting = max(1, budget // max(own_bytes, 1))
    return min(1 << (fitting.bit_length() - 1), _CPU_MOST if on_cpu else _ACCELERATOR_MOST)
