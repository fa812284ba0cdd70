"""Derivatives of a solution, from the equation that it satisfies. Knows no algorithm."""

from jadmm.implicit.attach import attach, detached
from jadmm.implicit.krylov import conjugate_gradients

__all__ = ["attach", "conjugate_gradients", "detached"]
