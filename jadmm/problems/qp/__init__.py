"""Quadratic programs."""

from jadmm.problems.qp.api import qp

__all__ = ["qp"]
