"""What the ready-made problems share: each splits as f(x) + g(z) and judges its own answer."""

from jadmm.problems import shapes
from jadmm.problems._split.problem import (
    Check,
    Error,
    Problem,
    SplitState,
    attach_symmetric,
    matched_rho,
    positive_or_one,
)
from jadmm.problems._split.run import MAX_ITER, RELAXATION, run, solve

__all__ = [
    "MAX_ITER",
    "RELAXATION",
    "Check",
    "Error",
    "Problem",
    "SplitState",
    "attach_symmetric",
    "matched_rho",
    "positive_or_one",
    "run",
    "shapes",
    "solve",
]
