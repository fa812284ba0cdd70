"""Batches of QPs beside other solvers: python -m bench.qp [--data FOLDER] [--count N]."""

import argparse
import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from bench import qp_peers, qp_workloads
from bench.qp_workloads import TOLERANCE, errors
from bench.timing import measure_together, table

# In float32 the errors are judged relative to their terms, at the default rtol.
FLOAT32_TOLERANCE = 1e-4


def _jadmm(problem):
    data = jax.device_put(tuple(problem))

    def call():
        solution = jadmm.qp(*data)
        return solution.x, solution.dual

    return call


def _with_gradient(solve, problem):
    """Σx² and its gradient in P, q, A and upper. The call returns x first."""

    def loss(*data):
        x = solve(*data)
        return jnp.sum(x * x), x

    both = jax.jit(jax.value_and_grad(loss, range(4), has_aux=True))
    data = jax.device_put((problem.P, problem.q, problem.A, problem.upper))

    def call():
        (value, x), gradient = both(*data)
        return x, value, gradient

    return call


def compare(workload, problem, peers):
    """One row for each solver."""
    calls = {"jadmm": _jadmm(problem)} | {name: peer(problem) for name, peer in peers.items()}
    gradients = {"jadmm": lambda P, q, A, upper: jadmm.qp(P, q, A, problem.lower, upper).x}
    if "qpax" in peers:
        gradients["qpax"] = qp_peers.qpax_solver(problem, differentiable=True)
    for name, solve in gradients.items():
        calls[f"{name}, value and gradient"] = _with_gradient(solve, problem)
    calls["jadmm, float32"] = _jadmm(problem.astype(np.float32))
    timings, rows = measure_together(calls), []
    for name, timing in timings.items():
        solver, x = name.split(",")[0], timing.result[0]
        single = x.dtype == np.float32
        # A call with a gradient gives no multipliers, so its x is judged with the plain call's.
        y = timings[name if single else solver].result[1]
        within = errors(problem, x, y, single) <= (FLOAT32_TOLERANCE if single else TOLERANCE)
        rows.append(
            {
                "workload": workload,
                "solver": solver if single else name,
                "dtype": x.dtype.name,
                "instances": len(x),
                "seconds": timing.seconds,
                "compile_seconds": timing.compile_seconds,
                "share": float(within.mean()),
            }
        )
    return rows


def warm_starts(steps):
    """The iterations that the walking problems take in order, cold and warm."""
    rows = []
    for start in ("cold", "warm"):
        solution, iterations, within = None, 0, []
        for problem in map(steps.take, range(len(steps.q))):
            solution = jadmm.qp(*problem, warm_start=solution if start == "warm" else None)
            iterations += int(solution.iterations)
            within.append(errors(problem, solution.x, solution.dual) <= TOLERANCE)
        row = {"workload": "walking in order", "solver": f"jadmm, {start}", "dtype": "float64"}
        rows.append(row | {"share": float(np.mean(within)), "iterations": iterations})
    return rows


def run(data: pathlib.Path | None, count: int | None = None) -> list[dict]:
    """The rows for both workloads, on their first `count` instances if that is given."""
    peers, part = qp_peers.installed(), slice(count)
    with jax.enable_x64():
        rows = compare("random", qp_workloads.random().take(part), peers)
        if data is None or not (data / "walking").is_dir():
            print("Skipping walking: pass --data with a folder that holds walking/.")
            return rows
        rows += compare("walking", qp_workloads.walking(data).take(part), peers)
        return rows + warm_starts(qp_workloads.walking_sequence(data))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds walking/")
    parser.add_argument("--count", type=int, help="how many instances to solve")
    print(table(run(**vars(parser.parse_args()))))
