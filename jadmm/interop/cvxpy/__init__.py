"""CVXPY models in JAX: `Layer` makes one a function, and `JADMM` is a solver for CVXPY itself."""

try:
    import cvxpy  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jadmm.interop.cvxpy needs CVXPY 1.8 or later. In your clone of jadmm, run: "
        'pip install ".[cvxpy]"'
    ) from error

from jadmm.interop.cvxpy.layer import Layer
from jadmm.interop.cvxpy.solver import JADMM

__all__ = ["JADMM", "Layer"]
