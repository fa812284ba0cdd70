"""The lasso."""

from jadmm.problems.lasso.api import lasso

__all__ = ["lasso"]
