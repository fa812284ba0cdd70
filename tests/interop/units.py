"""Models whose answers are far from 1. Each maps a size to a problem, a parameter and its values.

With each comes the optimum as a function of the parameter, in closed form.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    values: np.ndarray
    optimum: Callable


def ball():
    x, square = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1]), [cp.sum_squares(x) <= square])
    radii = np.array([1e-3, 1, 300, 1e3, 1e4, 1e5])
    return Model(problem, radii**2, lambda square: 5 * square**0.5)


def priced_exponential():
    x, price = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.exp(x) - price * x))
    return Model(problem, np.array([1e-3, 2, 1e2, 1e4, 1e6]), lambda p: p - p * np.log(p))


def bounded_exponential():
    x, least = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.exp(x)), [x >= least])
    return Model(problem, np.array([-6.0, 0, 8, 14, 20]), np.exp)


def ellipse():
    """The least one round 20 points, of which those on a circle decide it."""
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    radii = np.where(np.arange(20) % 4, np.linspace(0.1, 0.9, 20), 1)
    points = np.array([[2, 1], [0, 0.5]]) @ (radii * [np.cos(angles), np.sin(angles)]) + 0.7
    S, shift, size = cp.Variable((2, 2), PSD=True), cp.Variable((2, 1)), cp.Parameter()
    inside = cp.norm(size * (S @ points) + shift @ np.ones((1, 20)), axis=0) <= 1
    problem = cp.Problem(cp.Maximize(cp.log_det(S)), [inside])
    return Model(problem, np.array([1e-3, 0.1, 10, 1e3]), lambda size: -2 * np.log(size))


def utility():
    """A budget, spent on goods whose prices span four decades."""
    x, budget = cp.Variable(5), cp.Parameter()
    prices, tastes = np.logspace(-2, 2, 5), np.arange(1, 6) / 15
    problem = cp.Problem(cp.Maximize(tastes @ cp.log(x)), [prices @ x <= budget])
    return Model(
        problem, np.logspace(-2, 6, 5), lambda b: np.log(b) + tastes @ np.log(tastes / prices)
    )


def order_quantity():
    """Holding costs against ordering costs."""
    x, demand, holding = cp.Variable(4), cp.Parameter(nonneg=True), np.array([0.01, 0.3, 2, 50])
    problem = cp.Problem(cp.Minimize(holding @ x + demand * cp.sum(cp.inv_pos(x))))
    return Model(problem, np.logspace(-4, 8, 5), lambda d: 2 * np.sqrt(d) * np.sqrt(holding).sum())


def production():
    """Cobb and Douglas's output, within a budget."""
    x, output, budget = cp.Variable(2), cp.Variable(), cp.Parameter()
    rules = [cp.PowCone3D(x[0], x[1], output, 0.3), 1e3 * x[0] + 1e-3 * x[1] <= budget]
    problem = cp.Problem(cp.Maximize(output), rules)
    return Model(problem, np.logspace(-2, 6, 5), lambda b: b * 0.3e-3**0.3 * 0.7e3**0.7)


def precision():
    """The inverse of a covariance whose variables have their own units."""
    X, size, spread = cp.Variable((3, 3), PSD=True), cp.Parameter(), np.array([0.03, 1, 30])
    S = (0.6 * np.eye(3) + 0.4) * np.outer(spread, spread)
    problem = cp.Problem(cp.Minimize(size * cp.trace(S @ X) - cp.log_det(X)))
    return Model(
        problem, np.logspace(-3, 3, 4), lambda size: 3 + np.log(size**3 * np.linalg.det(S))
    )


def entropy():
    """A total, shared as evenly as can be."""
    x, total = cp.Variable(4), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == total])
    return Model(problem, np.logspace(-4, 6, 6), lambda total: -total * np.log(total / 4))


MODELS = [ball, priced_exponential, bounded_exponential, ellipse]
MODELS += [utility, order_quantity, production, precision, entropy]
