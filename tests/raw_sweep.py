"""Run solvers on raw tables, and count how each instance ends.

python -m tests.raw_sweep --seeds 700 group_lasso basis_pursuit
"""

import argparse
import collections
import functools

import jax
import numpy as np

import jadmm
from tests import raw_tables as raw
from tests.problems import conic_cases, qp_cases

#: The verdicts that keep the promise.
HONEST = {"solved", "stalled", "max_iter"}


def _ready_made(name, tables, dtype, resampled=False):
    data = raw.instances(name, tables, dtype)
    groups = [raw.groups(data[0].shape[-1])] if name == "group_lasso" else []
    counts = np.random.default_rng(0).poisson(1, data[1].shape) if resampled else None
    extras = {"intercept": True, "sample_weight": counts} if resampled else {}
    solution = getattr(jadmm, name)(*data, *groups, **extras)
    return raw.verdicts(name, data, solution, counts=counts), solution.iterations


def _qp(tables, dtype):
    problems = [qp_cases.lifted(table, k % 3).astype(dtype) for k, table in enumerate(tables)]
    solution, promise = (
        jax.device_get(jadmm.qp(*qp_cases.stacked(problems))),
        raw.PROMISE[dtype.name],
    )
    found = []
    for table, problem, x, status in zip(
        tables, problems, solution.x, solution.status, strict=True
    ):
        best, met = qp_cases.lifted_optimum(problem), qp_cases.violation(problem, x) <= promise
        value = qp_cases.objective(problem, x) if met else np.inf
        allowed = promise * best + np.finfo(dtype).eps * (table.b @ table.b)
        found.append(raw.verdict(status, value, best, allowed, start=np.inf))
    return found, solution.iterations


def _conic(tables, dtype):
    problems = [qp_cases.lifted(table, k % 3).astype(dtype) for k, table in enumerate(tables)]
    q, A, b, cones = zip(*map(conic_cases.least_norm, problems), strict=True)
    solution = jax.device_get(jadmm.conic(None, *map(np.stack, (q, A, b)), cones[0]))
    promise, found = raw.PROMISE[dtype.name], []
    for table, problem, x, status in zip(
        tables, problems, solution.x, solution.status, strict=True
    ):
        # It is judged as the QP is, by half the squared norm, whose relative error is twice t's.
        best, fitted = qp_cases.lifted_optimum(problem), conic_cases.with_residuals(problem, x[:-1])
        norm, t = np.linalg.norm(fitted[len(x) - 1 :]), float(x[-1])
        terms = np.linalg.norm(np.abs(table.A) @ np.abs(x[:-1]) + np.abs(table.b))
        met = qp_cases.violation(problem, fitted) <= promise and norm - t <= promise * terms
        value = best + abs(t**2 / 2 - best) if met else np.inf
        allowed = 2 * promise * best + np.finfo(dtype).eps * (table.b @ table.b)
        found.append(raw.verdict(status, value, best, allowed, start=np.inf))
    return found, solution.iterations


FIVE = (
    "group_lasso",
    "generalized_lasso",
    "sparse_logistic",
    "least_absolute_deviations",
    "basis_pursuit",
)
#: Each maps tables of one shape and a dtype to their verdicts and their steps.
SOLVERS = {name: functools.partial(_ready_made, name) for name in ("lasso", *FIVE)}
#: The same with an intercept, and the rows weighted as by a resample.
RESAMPLED = {
    f"{name}+": functools.partial(_ready_made, name, resampled=True)
    for name in ("lasso", "group_lasso", "sparse_logistic", "least_absolute_deviations")
}
SOLVERS |= RESAMPLED | {"qp": _qp, "conic": _conic}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="*", default=list(SOLVERS), help=", ".join(SOLVERS))
    parser.add_argument("--seeds", type=int, default=70, help="tables of each shape")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--shapes", nargs="+", default=["TALL", "WIDE"])
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(given.first, given.first + given.seeds)
    for name in given.solvers:
        for shape in given.shapes:
            tables = [raw.table(seed, getattr(raw, shape)) for seed in seeds]
            for dtype in given.dtypes:
                found, steps = SOLVERS[name](tables, np.dtype(dtype))
                counts = dict(collections.Counter(found))
                print(name, shape, dtype, counts, f"steps: {np.mean(steps):.0f}, {np.max(steps)}")
                others = zip(seeds, tables, found, strict=True)
                listed = [f"{s} {t.kind} {v}" for s, t, v in others if v != "solved"]
                print(
                    *(["    " + ", ".join(listed[:24]) + "\n"] if listed else []),
                    end="",
                    flush=True,
                )
        jax.clear_caches()


if __name__ == "__main__":
    main()
