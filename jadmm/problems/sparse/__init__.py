"""A smooth loss of Ax plus an elastic net, in time and memory that follow A's nonzeros."""

from jadmm.problems.sparse.entry import solve, suits
from jadmm.problems.sparse.problem import SparseFit
from jadmm.problems.sparse.terms import Point

__all__ = ["Point", "SparseFit", "solve", "suits"]
