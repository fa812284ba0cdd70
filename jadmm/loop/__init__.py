"""The one `while_loop`, and the refilling pool that is its batching rule."""

from jadmm.loop.batching import anyone, broadcast, by_sharing, hoist, varying
from jadmm.loop.run import Round, iterate, repeat, run, when
from jadmm.loop.width import Pooling, platform, tuning

__all__ = [
    "Pooling",
    "Round",
    "anyone",
    "broadcast",
    "by_sharing",
    "hoist",
    "iterate",
    "platform",
    "repeat",
    "run",
    "tuning",
    "varying",
    "when",
]
