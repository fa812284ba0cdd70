"""Programs with no factor, beside MPAX: python -m bench.factor_free --data FOLDER [NAME ...].

`sets` are the larger public QPs and linear programs. `flows` are generated network flows: one with
a million nonzeros, and a batch that shares a smaller network. Both run on whatever device JAX
finds, and `sets` with an accelerator's schedule.
"""

import argparse
import dataclasses
import functools
import importlib.util
import pathlib
import sys
from collections.abc import Sequence

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jadmm
from bench.sparse_programs import matrix_of, parted
from bench.timing import measure, measure_together, once, peak_bytes, table

_LEAST_VARIABLES, _MAX_ITER = 2000, 200_000
# An objective is right within this of the optimum, relatively.
_RIGHT = 2e-4


def solve(*program):
    return jadmm.qp(*program, system="factor_free", rtol=1e-4, max_iter=_MAX_ITER)


def _mpax(stored, tolerance):
    import mpax

    P, q, A, lower, upper, box = parted(stored)
    equal = lower == upper
    below, above = (lower > -np.inf) & ~equal, (upper < np.inf) & ~equal
    G, h = scipy.sparse.vstack([A[below], -A[above]]), np.append(lower[below], -upper[above])
    box = np.full((2, len(q)), [[-np.inf], [np.inf]]) if box[0] is None else box
    stored_as = BCOO.from_scipy_sparse
    data = q, stored_as(A[equal]), upper[equal], stored_as(G), h, *box
    problem = mpax.create_qp(stored_as(P), *data) if P.nnz else mpax.create_lp(*data)
    method = mpax.raPDHG if P.nnz else mpax.r2HPDHG
    solver = method(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=_MAX_ITER)
    arrays = {name: v for name, v in vars(problem).items() if not isinstance(v, int)}

    @jax.jit
    def optimised(arrays):
        found = solver.optimize(dataclasses.replace(problem, **arrays))
        return found.primal_solution, found.iteration_count

    return functools.partial(optimised.lower(arrays).compile(), arrays)


def _one_problem(stored):
    P, q, optimum = matrix_of(stored, "P"), stored["q"], stored["optimum"]

    def is_right(x):
        x = np.asarray(x)
        return bool(abs(x @ (P @ x / 2 + q) - optimum) <= _RIGHT * abs(optimum))

    program = P, q, matrix_of(stored, "A"), stored["lower"], stored["upper"]
    with jadmm.tuning(platform="cuda" if jax.default_backend() == "cpu" else None):
        own = measure(lambda: solve(*program), repeats=1)
    row = {"variables": len(q), "status": jadmm.Status(int(own.result.status)).name}
    # A step of either method takes one product with A and one with its transpose.
    row |= {"right": is_right(own.result.x), "products": 2 * int(own.result.iterations)}
    row["seconds"] = own.seconds
    print(row, file=sys.stderr, flush=True)  # The peer may take many minutes.
    for tolerance in (1e-4, 1e-5, 1e-6) if importlib.util.find_spec("mpax") else ():
        (x, steps), seconds = once(_mpax(stored, tolerance))
        if is_right(x):
            row |= {"MPAX's tolerance": tolerance, "its products": 2 * int(steps)}
            row["its seconds"] = seconds
            return row | ({"ratio": seconds / own.seconds} if row["right"] else {})
        if steps >= _MAX_ITER:  # A tighter tolerance would take the same steps.
            break
    return row


def sets(data: pathlib.Path | None, names: Sequence[str] = ()) -> list[dict]:
    """A row for each problem, and last the geometric mean over those on which both are right."""
    if data is None:
        print("Skipped: pass --data, with the folder that holds sparse/.")
        return []
    jax.config.update("jax_enable_x64", True)
    rows = []
    for path in sorted((data / "sparse").glob("*.npz")):
        stored = dict(np.load(path))
        is_large = len(stored["q"]) > _LEAST_VARIABLES and np.isfinite(stored["optimum"])
        if is_large and "lower" in stored and (not names or any(n in path.stem for n in names)):
            rows.append({"workload": path.stem} | _one_problem(stored))
            print(rows[-1], file=sys.stderr, flush=True)
    ratios = [row["ratio"] for row in rows if "ratio" in row]
    return rows + [{"workload": "all", "ratio": np.exp(np.mean(np.log(ratios)))}] * bool(ratios)


def network(nodes, arcs, count=None, seed=0):
    """The cheapest flow on random arcs of limited capacity, for `count` feasible demands."""
    rng = np.random.default_rng(seed)
    tails = rng.integers(nodes, size=arcs)
    heads = (tails + rng.integers(1, nodes, size=arcs)) % nodes
    places = np.append(tails, heads), np.tile(np.arange(arcs), 2)
    incidence = scipy.sparse.csr_array((np.repeat([-1.0, 1.0], arcs), places), (nodes, arcs))
    capacity, batch = rng.uniform(1, 10, arcs), () if count is None else (count,)
    demand = (incidence @ (capacity * rng.random((*batch, arcs)) ** 3).T).T
    bounds = (
        np.concatenate([demand, np.broadcast_to(side, (*batch, arcs))], -1)
        for side in (0, capacity)
    )
    A = scipy.sparse.vstack([incidence, scipy.sparse.eye_array(arcs)], format="csr")
    return scipy.sparse.csr_array((arcs, arcs)), rng.uniform(1, 100, arcs), A, *bounds


def flow_error(program, solution):
    """The worst of the imbalance and of the gap to the multipliers' lower bound, relatively."""
    (_, q, A, lower, upper), x = program, np.asarray(solution.x)
    nodes = A.shape[0] - len(q)
    y, demand = np.asarray(solution.dual)[..., :nodes], upper[..., :nodes]
    reduced = q + (A[:nodes].T @ y.T).T
    least = np.sum(np.minimum(reduced, 0) * upper[..., nodes:], -1) - np.sum(y * demand, -1)
    Ax = (A @ x.T).T
    violation = np.abs(Ax - np.clip(Ax, lower, upper)).max() / np.abs(demand).max()
    return float(max(violation, np.abs(x @ q / least - 1).max()))


def flows() -> list[dict]:
    """The large flow, and a batch beside its instances solved one by one."""
    jax.config.update("jax_enable_x64", True)
    large = network(50_000, 500_000)
    # It takes minutes, so it runs once, and its time includes the compilation.
    solution, seconds = once(lambda: solve(*large).check())
    row = {"workload": "a million nonzeros", "seconds": seconds}
    row |= {"steps": int(solution.iterations), "error": flow_error(large, solution)}
    row["peak_mb"] = peak_bytes() >> 20
    print(row, file=sys.stderr, flush=True)

    *shared, lower, upper = batch = network(500, 5000, 64)
    calls = {
        "together": lambda: solve(*batch).check(),
        "alone": lambda: [solve(*shared, *own).check() for own in zip(lower, upper, strict=True)],
    }
    together, alone = measure_together(calls).values()
    second = {"workload": "64 demands", "seconds": together.seconds}
    second |= {"steps": int(together.result.iterations.mean())}
    second |= {"error": flow_error(batch, together.result)}
    return [row, second | {"share of 64 single solves": together.seconds / alone.seconds}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds sparse/")
    parser.add_argument("names", nargs="*", help="parts of the public problems' names")
    options = parser.parse_args()
    print(table(sets(options.data, options.names)))
