"""The one way from data to a `Solution`. It knows no algorithm."""

from jadmm.driver.certificate import MARGIN, Cases, Certificate, Error, Watch, positive_or_one
from jadmm.driver.equation import Equation
from jadmm.driver.magnitude import Homogeneity
from jadmm.driver.problem import Advance, Phase, Problem, Report
from jadmm.driver.solve import Argument, solve

__all__ = [
    "MARGIN",
    "Advance",
    "Argument",
    "Cases",
    "Certificate",
    "Equation",
    "Error",
    "Homogeneity",
    "Phase",
    "Problem",
    "Report",
    "Watch",
    "positive_or_one",
    "solve",
]
