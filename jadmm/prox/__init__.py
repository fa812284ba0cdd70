"""Convex functions and sets. Each has a value ``f(x)`` and a prox ``f.prox(v, step)``."""

from jadmm.prox.boxes import Box, NonNegative
from jadmm.prox.function import Custom, Function
from jadmm.prox.penalties import L1, ElasticNet
from jadmm.prox.quadratics import LeastSquares

__all__ = [
    "L1",
    "Box",
    "Custom",
    "ElasticNet",
    "Function",
    "LeastSquares",
    "NonNegative",
]
