"""Each method as a pair of pure functions, ``init(x0)`` and ``step(state)``."""

from jadmm.methods.admm import ADMM
from jadmm.methods.douglas_rachford import DouglasRachford

__all__ = ["ADMM", "DouglasRachford"]
