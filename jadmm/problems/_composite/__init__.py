"""Problems of the form loss(Ax) + g(Dx − offset), with dense matrices and a simple g."""

from jadmm.problems._composite.problem import Composite
from jadmm.problems._composite.scaling import column_norms, constant, orthonormaliser

__all__ = ["Composite", "column_norms", "constant", "orthonormaliser"]
