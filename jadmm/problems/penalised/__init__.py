"""A smooth loss of Ax plus a simple penalty on Dx − offset, with dense matrices."""

from jadmm.problems.penalised.entry import solve, with_keywords
from jadmm.problems.penalised.problem import Penalised
from jadmm.problems.penalised.regression import Regression

__all__ = ["Penalised", "Regression", "solve", "with_keywords"]
