"""A loss of a raw table's predictions plus an ℓ₁ penalty, and Clarabel's optimum for it.

python -m tests.methods.composed [--seeds N] prints how each loss ends on each kind of table.
"""

import argparse
import collections
import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from jadmm import prox
from tests import raw_tables

LOSSES = ("poisson", "huber", "hinge", "quantile")
#: The kinds of table on which nearly every fit must converge.
ORDINARY = ("units", "dummies", "duplicates")
QUANTILE = 0.8


def posed(loss, table):
    """A, the responses and the penalty's weight, which leaves some coefficients nonzero."""
    A, b = table.A, table.b
    if loss == "poisson":
        b = (
            np.random.default_rng(len(A))
            .poisson(np.exp(1 + (b - b.mean()) / b.std()))
            .astype(float)
        )
        slope = 1 - b
    elif loss == "hinge":
        A, b, slope = table.labels[:, None] * A, 0 * b, np.ones_like(b)
    else:
        slope = np.clip(b, -1, 1) if loss == "huber" else np.where(b > 0, QUANTILE, QUANTILE - 1)
    pulls = np.abs(A.T @ slope)
    weakest = np.linalg.norm(A, axis=0).min() * np.linalg.norm(slope) / len(b) ** 0.5
    return A, b, (1e-3 * weakest) ** (1 - table.level) * (pulls.max() / 2) ** table.level


def _poisson(counts, z):
    return jnp.sum(jnp.exp(z) - counts * z)


def solve(loss, A, b, weight, **options):
    penalty, x0 = prox.L1(weight), jnp.zeros(A.shape[1], A.dtype)
    if loss == "poisson":
        return jadmm.admm(
            penalty, prox.Smooth(jax.tree_util.Partial(_poisson, b)), x0, A=A, **options
        )
    g = {"huber": prox.Huber(), "hinge": prox.Hinge(), "quantile": prox.Pinball(1 - QUANTILE)}[loss]
    return jadmm.admm(penalty, g, x0, A=A, c=b, **options)


def objective(loss, A, b, weight, x):
    A, b, x = (np.asarray(part, np.longdouble) for part in (A, b, x))
    z, r = A @ x, b - A @ x
    with np.errstate(over="ignore"):
        losses = {
            "poisson": np.exp(z) - b * z,
            "huber": np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5),
            "hinge": np.maximum(1 - z, 0),
            "quantile": np.maximum(QUANTILE * r, (QUANTILE - 1) * r),
        }
    return float(losses[loss].sum() + np.sum(weight * abs(x)))


def minimiser(loss, A, b, weight):
    """Clarabel's, in a basis in which the table and the penalty are orthonormal together."""
    A, b, weight = (np.asarray(part, float) for part in (A, b, weight))
    weight = np.broadcast_to(weight, A.shape[1])
    T = raw_tables.basis(np.vstack([A, np.diag(weight)]))
    unit = np.abs(b).mean() if loss in ("huber", "quantile") else 1
    v = cp.Variable(T.shape[1])
    z = raw_tables.times(A, T) @ v
    r = b / unit - z
    losses = {
        "poisson": lambda: cp.exp(z) - cp.multiply(b, z),
        "huber": lambda: unit * cp.huber(r, 1 / unit) / 2,
        "hinge": lambda: cp.pos(1 - z),
        "quantile": lambda: cp.maximum(QUANTILE * r, (QUANTILE - 1) * r),
    }
    problem = cp.Problem(cp.Minimize(cp.sum(losses[loss]()) + cp.norm1((weight[:, None] * T) @ v)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, accept_unknown=True)
    return T.astype(np.longdouble) @ (unit * v.value)


@functools.cache
def _batched(loss):
    return jax.jit(jax.vmap(functools.partial(solve, loss)))


def verdicts(loss, tables, dtype):
    """`raw_tables.verdict` for each, at 1e-3 of Clarabel's objective. Then the solution."""
    data = [
        np.stack(parts).astype(dtype)
        for parts in zip(*(posed(loss, t) for t in tables), strict=True)
    ]
    found = []
    with jadmm.tuning(pool_width=1):  # A few run to the limit, and would drag a wide pool along.
        solution = _batched(loss)(*data)
    for *one, x, status in zip(*data, np.asarray(solution.x), solution.status, strict=True):
        best, value, start = (objective(loss, *one, at) for at in (minimiser(loss, *one), x, 0 * x))
        # Near an optimum of zero, the rounding of the responses stands in.
        rounding = 16 * np.finfo(dtype).eps * abs(start)
        allowed = rounding if abs(best) < rounding else 1e-3 * abs(best)
        found.append(raw_tables.verdict(status, value, best, allowed, start))
    return found, solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=140)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--dtypes", nargs="*", default=["float32", "float64"])
    parser.add_argument("losses", nargs="*", default=LOSSES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first, options.first + options.seeds)
    for loss in options.losses:
        for shape in (raw_tables.TALL, raw_tables.WIDE):
            tables = [raw_tables.table(seed, shape) for seed in seeds]
            for dtype in options.dtypes:
                found, solution = verdicts(loss, tables, dtype)
                pairs = zip(tables, found, strict=True)
                left = collections.Counter(f"{t.kind} {end}" for t, end in pairs if end != "solved")
                steps = np.percentile(solution.iterations, [50, 90])
                print(loss, shape, dtype, "steps", steps, dict(left), flush=True)
