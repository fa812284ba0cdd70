"""Many devices, many hosts, and more instances than fit in memory."""

from jadmm.scale.shard import shard
from jadmm.scale.stream import stream

__all__ = ["shard", "stream"]
