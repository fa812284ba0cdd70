"""Small CVXPY models that between them use every cone and the common atoms.

Each takes a parameter p of 4 entries, and returns its objective and constraints. Their solutions
and duals are unique, so that two solvers can be compared.
"""

import warnings

import cvxpy as cp
import numpy as np

rng = np.random.default_rng(0)
A, B, TARGET = rng.standard_normal((7, 4)), rng.standard_normal((4, 3)), rng.standard_normal(7)
S = A.T @ A / 7
VALUE = np.array([0.9, -0.4, 0.3, 1.2])
MODELS, UNSOLVABLE = {}, {}


def clarabel(problem):
    """Solve it tightly: on a curved cone, x is only as accurate as the root of the gap."""
    with warnings.catch_warnings(action="ignore"):
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


def model(make, listed=MODELS):
    def build():
        p = cp.Parameter(4, value=VALUE)
        objective, *constraints = make(cp.Variable(4), p)
        return cp.Problem(objective, constraints), p

    listed[make.__name__] = build


def unsolvable(make):
    model(make, UNSOLVABLE)


@model
def ball(x, p):
    return cp.Maximize(p @ x + 2), cp.norm(x) <= 1, x >= 0


@model
def root_lasso(x, p):
    return (cp.Minimize(cp.norm(A @ (x - p) - TARGET) + 0.8 * cp.norm1(x)),)


@model
def exact_fit(x, p):
    return (cp.Minimize(cp.norm(A @ x - A @ p)),)


@model
def groups(x, p):
    return (cp.Minimize(cp.sum_squares(x - p) + 2.2 * cp.norm(x[:2]) + cp.norm(x[2:])),)


@model
def ellipsoid(x, p):
    return cp.Minimize(cp.sum(cp.huber(x - 3 * p))), cp.quad_form(x, S) <= 1, cp.norm_inf(x) <= 0.9


@model
def geometric_mean(x, p):
    return cp.Maximize(cp.geo_mean(x) + 0.1 * p @ x), cp.sum(x) <= 2


@model
def powers(x, p):
    return (cp.Minimize(cp.sum(cp.inv_pos(x) + cp.power(x, 3) - cp.sqrt(x)) + p @ x),)


@model
def cubic_norm(x, p):
    return cp.Minimize(cp.pnorm(x - p, 3) + cp.quad_over_lin(x[:3], x[3])), cp.sum(x) == 1


@model
def mixed_units(x, p):
    units = np.array([1e-3, 1, 1e2, 1e3])
    return cp.Minimize(cp.norm(cp.multiply(units, x) - p)), 50 * units @ x == 10


@model
def softmax(x, p):
    return cp.Maximize(p @ x + cp.sum(cp.entr(x))), cp.sum(x) == 1, x <= 0.4


@model
def logistic(x, p):
    return (cp.Minimize(cp.sum(cp.logistic(A @ x)) + cp.sum_squares(x - p) / 2),)


@model
def log_sum_exp(x, p):
    return cp.Minimize(cp.log_sum_exp(A @ x) - p @ x), cp.norm(x) <= 2


@model
def water_filling(x, p):
    return cp.Maximize(cp.sum(cp.log(x + p + 1))), x >= 0, cp.sum(x) == 1


@model
def divergence(x, p):
    return cp.Minimize(cp.sum(cp.kl_div(x, p + 1))), B.T @ x == B.T @ np.ones(4)


@model
def exponentials(x, p):
    return cp.Minimize(cp.sum(cp.exp(3 * x)) - (p + 1) @ x), cp.max(x) <= -0.2


@model
def least_eigenvalue(x, p):
    X = cp.Variable((4, 4), PSD=True)
    return cp.Minimize(cp.trace(S @ X) + p @ cp.diag(X)), cp.trace(X) == 1


@model
def largest_eigenvalue(x, p):
    return cp.Minimize(cp.lambda_max(S + cp.diag(x)) + cp.sum_squares(x - p)), cp.sum(x) == 0


@model
def cut(x, p):
    X = cp.Variable((4, 4), symmetric=True)
    return cp.Maximize(cp.trace(S @ X) + p @ X[0]), X >> 0, cp.diag(X) == 1


@model
def nuclear(x, p):
    X = cp.Variable((4, 3))
    return cp.Minimize(2 * cp.normNuc(X) + cp.sum_squares(X - B)), X[:, 0] == p


@model
def spectral_norm(x, p):
    X = cp.Variable((4, 3), nonneg=True)
    return cp.Minimize(cp.sum_squares(X - B) - p @ X[:, 1]), cp.sigma_max(X) <= 1


@model
def precision(x, p):
    X = cp.Variable((4, 4), symmetric=True)
    fit = cp.log_det(X) - cp.trace(S @ X) - 0.1 * p @ cp.diag(X)
    return (cp.Maximize(fit - 0.1 * cp.sum(cp.abs(X))),)


@model
def every_cone(x, p):
    cost = cp.matrix_frac(p, S + cp.diag(x)) - cp.sum(cp.log(x)) + cp.norm(x - 1)
    return cp.Minimize(cost), cp.sum(x) == 3, x[0] <= 0.6


@model
def hinge(x, p):
    return (cp.Minimize(cp.sum(cp.pos(1 - A @ x)) + cp.sum_squares(x - p)),)


@unsolvable
def no_correlation(x, p):
    X = cp.Variable((4, 4), PSD=True)
    return cp.Minimize(p @ X[0]), cp.diag(X) == 1, X[0, 1] == 1.2


@unsolvable
def steep_gain(x, p):
    return (cp.Maximize(p @ x - cp.norm(x - 1)),)
