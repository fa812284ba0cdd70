"""Problems of the form loss(Ax) + g(Dx − offset), with dense matrices and a simple g."""

from jadmm.problems._composite.metric import Metric, column_norms, orthonormaliser
from jadmm.problems._composite.problem import Composite

__all__ = ["Composite", "Metric", "column_norms", "orthonormaliser"]
