"""The one `while_loop`, and the refilling pool that is its batching rule."""

from jadmm.loop.batching import broadcast, by_sharing, hoist, varying
from jadmm.loop.run import Round, repeat, run, when
from jadmm.loop.width import platform, tuning

__all__ = [
    "Round",
    "broadcast",
    "by_sharing",
    "hoist",
    "platform",
    "repeat",
    "run",
    "tuning",
    "varying",
    "when",
]
