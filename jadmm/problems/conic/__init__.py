"""Cone programs: ADMM with one shared factor, finished by Newton's method."""

from jadmm.problems.conic.api import conic
from jadmm.problems.conic.cones import Cones

__all__ = ["Cones", "conic"]
