"""Operator splitting in JAX: batched, certified and differentiable convex solvers."""

from jadmm import methods, prox
from jadmm.loop import tuning
from jadmm.methods.admm import admm
from jadmm.methods.douglas_rachford import douglas_rachford
from jadmm.problems.lasso import lasso
from jadmm.solution import Solution, Status

__version__ = "0.1.0"

__all__ = [
    "Solution",
    "Status",
    "admm",
    "douglas_rachford",
    "lasso",
    "methods",
    "prox",
    "tuning",
]
