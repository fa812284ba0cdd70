"""512 basis pursuits that share a Gaussian 64×256 matrix, beside SPAMS."""

import functools
import os

import jax
import numpy as np

import jadmm
from bench.timing import measure_together, table

COUNT, ROWS, COLUMNS, NONZEROS = 512, 64, 256, 10
# An answer is right if its objective, and Ax, are within this share of the optimum and of b.
TOLERANCE = 1e-3


def workload(seed=0):
    """A, and a row of b for each instance."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((ROWS, COLUMNS)) / ROWS**0.5
    support = rng.permuted(np.tile(np.arange(COLUMNS) < NONZEROS, (COUNT, 1)), axis=1)
    return A, (support * rng.standard_normal(support.shape)) @ A.T


def lower_bound(A, b):
    """The dual objective at a feasible point, so the optimum is at least this, whoever found it."""
    with jax.enable_x64():
        y = np.asarray(jadmm.basis_pursuit(A, b).dual)
    return -(b * y).sum(1) / np.abs(y @ A).max(1)


def spams(A, b):
    """The call that minimises ‖x‖₁ subject to ‖Ax−b‖² ≤ 0, with the data laid out beforehand."""
    import spams

    columns, D = np.asfortranarray(b.T), np.asfortranarray(A)
    return functools.partial(
        spams.lasso, columns, D=D, lambda1=0.0, mode=1, numThreads=os.cpu_count()
    )


def run() -> list[dict]:
    A, b = workload()
    bound = lower_bound(A, b)

    def share_right(x):
        x = np.asarray(x, np.float64)
        feasible = np.linalg.norm(x @ A.T - b, axis=1) <= TOLERANCE * np.linalg.norm(b, axis=1)
        return float(np.mean(feasible & (np.abs(x).sum(1) <= (1 + TOLERANCE) * bound)))

    rows = []
    for dtype in ("float32", "float64"):
        data = A.astype(dtype), b.astype(dtype)
        calls = {"jadmm": functools.partial(jadmm.basis_pursuit, *data), "SPAMS": spams(*data)}
        with jax.enable_x64(dtype == "float64"):
            ours, theirs = measure_together(calls).values()
        common = {"workload": "pursuit", "dtype": dtype}
        rows += [
            {
                **common,
                "solver": "jadmm",
                "seconds": ours.seconds,
                "within_tolerance": share_right(ours.result.x),
                "converged": float(np.mean(np.asarray(ours.result.converged))),
                "mean_steps": float(np.mean(np.asarray(ours.result.iterations))),
                "compile_seconds": ours.compile_seconds,
                "ratio": theirs.seconds / ours.seconds,
            },
            {
                **common,
                "solver": "SPAMS",
                "seconds": theirs.seconds,
                "within_tolerance": share_right(theirs.result.toarray().T),
            },
        ]
    return rows


if __name__ == "__main__":
    print(table(run()))
