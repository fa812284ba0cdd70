"""Convex functions and sets. Each has a value ``f(x)`` and a prox ``f.prox(v, step)``."""

from jadmm.prox.affine import Affine, Halfspace, Toeplitz
from jadmm.prox.balls import L1Ball, L2Ball, SecondOrderCone, Simplex
from jadmm.prox.boxes import Box, NonNegative, Point
from jadmm.prox.calculus import Conjugate, Scaled, Shifted
from jadmm.prox.diagonal import Linear, SquaredL2, Zero
from jadmm.prox.entropy import Entropy
from jadmm.prox.envelope import MoreauEnvelope
from jadmm.prox.exponential import ExponentialCone
from jadmm.prox.function import Custom, Function
from jadmm.prox.losses import Hinge, Huber, Logistic, Pinball
from jadmm.prox.norms import GroupL2, L2Norm
from jadmm.prox.penalties import L1, ElasticNet
from jadmm.prox.power import PowerCone
from jadmm.prox.protocols import Differentiable, HasConjugate, Iterative, QuadraticForm, Tiltable
from jadmm.prox.quadratics import LeastSquares, Quadratic
from jadmm.prox.separable import Separable
from jadmm.prox.smooth import Smooth
from jadmm.prox.spectral import NegLogDet, Nuclear, PSDCone
from jadmm.prox.variation import TotalVariation

__all__ = [
    "L1",
    "Affine",
    "Box",
    "Conjugate",
    "Custom",
    "Differentiable",
    "ElasticNet",
    "Entropy",
    "ExponentialCone",
    "Function",
    "GroupL2",
    "Halfspace",
    "HasConjugate",
    "Hinge",
    "Huber",
    "Iterative",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "LeastSquares",
    "Linear",
    "Logistic",
    "MoreauEnvelope",
    "NegLogDet",
    "NonNegative",
    "Nuclear",
    "PSDCone",
    "Pinball",
    "Point",
    "PowerCone",
    "Quadratic",
    "QuadraticForm",
    "Scaled",
    "SecondOrderCone",
    "Separable",
    "Shifted",
    "Simplex",
    "Smooth",
    "SquaredL2",
    "Tiltable",
    "Toeplitz",
    "TotalVariation",
    "Zero",
]
