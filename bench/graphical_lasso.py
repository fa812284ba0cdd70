"""256 graphical lassos of size 30, beside a scikit-learn loop, at equal objective."""

import functools
import warnings

import jax
import numpy as np
from sklearn.covariance import graphical_lasso
from sklearn.datasets import make_sparse_spd_matrix
from sklearn.exceptions import ConvergenceWarning

import jadmm
from bench.timing import measure, table

COUNT, SIZE, SAMPLES, LAM = 256, 30, 100, 0.1
# scikit-learn's default tolerance on the duality gap, which is absolute.
TOLERANCE = 1e-4


def correlations(seed=0):
    """Sample correlation matrices, each from its own sparse precision matrix."""
    rng = np.random.default_rng(seed)

    def one():
        precision = make_sparse_spd_matrix(SIZE, alpha=0.9, random_state=int(rng.integers(2**31)))
        root = np.linalg.cholesky(np.linalg.inv(precision))
        return np.corrcoef(root @ rng.standard_normal((SIZE, SAMPLES)))

    return np.stack([one() for _ in range(COUNT)])


def objective(X, S):
    X = np.asarray(X, np.float64)
    penalty = np.abs(X * (1 - np.eye(SIZE))).sum((1, 2))
    return (S * X).sum((1, 2)) - np.log(np.linalg.eigvalsh(X)).sum(1) + LAM * penalty


def lower_bound(S):
    """The dual objective at a feasible point, so the optimum is at least this, whoever found it."""
    with jax.enable_x64():
        dual = np.asarray(jadmm.graphical_lasso(S, LAM).dual)
    W = S + dual.clip(-LAM, LAM) * (1 - np.eye(SIZE))
    return SIZE + np.log(np.linalg.eigvalsh(W)).sum(1)


def scikit_learn(S):
    # At the default enet_tol, the outer loop often misses its tolerance and runs to its limit.
    solve = functools.partial(graphical_lasso, alpha=LAM, tol=TOLERANCE, enet_tol=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return np.stack([solve(one)[1] for one in S])


def run() -> list[dict]:
    S = correlations()
    bound = lower_bound(S)

    def row(solver, dtype, timing, X):
        excess = objective(X, S) - bound
        return {
            "workload": "graphical_lasso",
            "solver": solver,
            "dtype": dtype,
            "seconds": timing.seconds,
            "compile_seconds": None if solver == "scikit-learn" else timing.compile_seconds,
            "within_tolerance": float(np.mean(excess <= TOLERANCE)),
            "median_excess": float(np.median(excess)),
            "worst_excess": float(excess.max()),
        }

    rows = []
    for dtype in ("float32", "float64"):
        for solver, options in (("jadmm", {"atol": TOLERANCE}), ("jadmm, defaults", {})):
            solve = functools.partial(jadmm.graphical_lasso, S.astype(dtype), LAM, **options)
            with jax.enable_x64(dtype == "float64"):
                timing = measure(solve)
            rows.append(row(solver, dtype, timing, timing.result.x))
    timing = measure(functools.partial(scikit_learn, S))
    return [*rows, row("scikit-learn", "float64", timing, timing.result)]


if __name__ == "__main__":
    print(table(run()))
