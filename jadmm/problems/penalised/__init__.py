"""A smooth loss of Ax plus a simple penalty on Dx − offset, with dense matrices."""

from jadmm.problems.penalised.entry import solve, with_keywords
from jadmm.problems.penalised.regression import SparseRegression

__all__ = ["SparseRegression", "solve", "with_keywords"]
