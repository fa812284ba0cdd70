"""The regressions with every keyword, each beside its model in CVXPY."""

import functools

import cvxpy as cp
import numpy as np

import jadmm

GROUPS = [[0, 1, 2], [2, 3], [4, 5, 6, 7]]
NAMES = ("lasso", "group_lasso", "sparse_logistic", "least_absolute_deviations")


def table(seed, m=40, n=8, count=6, kind=float):
    """A shared A with offsets, and a b and row weights, some of them zero, for each instance."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal(shape) + (
            1j * rng.standard_normal(shape) if kind is complex else 0
        )

    A = (draw(m, n) + 3 * draw(n)) * np.exp(rng.standard_normal(n) / 2)
    x = draw(count, n) * (rng.random((count, n)) < min(0.6, m / n / 4))
    b = x @ (A - A.mean(0)).T + draw(count, m) + draw(count, 1)
    return A, b, rng.poisson(1.5, (count, m)) * rng.uniform(0.5, 2, (count, m))


def solver(name):
    """``solve(A, b, lam, **keywords)``, where the labels are b's signs."""
    if name == "least_absolute_deviations":
        return lambda A, b, lam, **keywords: jadmm.least_absolute_deviations(A, b, **keywords)
    if name == "sparse_logistic":
        return lambda A, b, lam, **keywords: jadmm.sparse_logistic(A, b > 0, lam, **keywords)
    return functools.partial(jadmm.group_lasso, groups=GROUPS) if name != "lasso" else jadmm.lasso


def clarabel(
    name,
    A,
    b,
    lam,
    sample_weight=1,
    intercept=False,
    weights=1,
    l2=0,
    positive=False,
    groups=GROUPS,
):
    """The best x, intercept and objective for one instance."""
    imaginary = np.iscomplexobj(b) or np.iscomplexobj(A)
    x, c = cp.Variable(A.shape[1], complex=imaginary), cp.Variable(complex=imaginary)
    fit = A @ x + c * float(intercept)
    if name == "sparse_logistic":
        losses = cp.logistic(-cp.multiply(np.where(b > 0, 1, -1), fit))
    elif name == "least_absolute_deviations":
        losses, lam = cp.abs(fit - b), 0
    else:
        losses = cp.square(cp.abs(fit - b) if imaginary else fit - b) / 2
    norms = cp.hstack([cp.norm(x[g]) for g in groups]) if name == "group_lasso" else cp.abs(x)
    objective = cp.sum(cp.multiply(sample_weight, losses)) + lam * cp.sum(
        cp.multiply(weights, norms)
    )
    objective += l2 / 2 * cp.sum_squares(cp.abs(x) if imaginary else x)
    problem = cp.Problem(cp.Minimize(objective), [x >= 0] if positive else [])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return x.value, c.value, problem.value
