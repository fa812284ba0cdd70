"""A smooth loss of Ax plus a simple penalty on Dx − offset, with dense matrices."""

from jadmm.problems.penalised.entry import add_intercept, solve, with_keywords
from jadmm.problems.penalised.regression import SparseRegression

__all__ = ["SparseRegression", "add_intercept", "solve", "with_keywords"]
