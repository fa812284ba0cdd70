"""Derivatives of a solution, from the equation that it satisfies. Knows no algorithm."""

from jadmm.implicit.attach import attach, detached
from jadmm.implicit.krylov import conjugate_gradients
from jadmm.implicit.linear import Vouched

__all__ = ["Vouched", "attach", "conjugate_gradients", "detached"]
