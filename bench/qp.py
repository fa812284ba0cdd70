"""Batches of QPs beside other solvers: python -m bench.qp [--data FOLDER] [--all] [NAME ...]."""

import argparse
import functools
import pathlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from bench import qp_peers, qp_workloads
from bench.qp_workloads import TOLERANCE, errors
from bench.timing import measure, measure_together, table

# In float32 the errors are judged relative to their terms, at the default rtol.
FLOAT32_TOLERANCE = 1e-4
# A peer is right if this share of its answers is within the tolerance.
RIGHT = 0.99
# A peer that is this many times slower than another on a slice is spared the whole batch.
_HOPELESS, _SLICES = 4, 16


def _workloads(data, names):
    makers = dict(qp_workloads.GENERATED)
    if data is not None and (data / "walking").is_dir():
        makers["walking"] = functools.partial(qp_workloads.walking, data)
    else:
        print("Skipping walking: pass --data with a folder that holds walking/.")
    return ((name, make()) for name, make in makers.items() if not names or name in names)


def _solve(*data):
    solution = jadmm.qp(*data)
    return jnp.where(solution.converged[:, None], solution.x, jnp.nan), solution.dual


def _share(problem, answer):
    single = answer[0].dtype == np.float32
    within = errors(problem, *answer, single) <= (FLOAT32_TOLERANCE if single else TOLERANCE)
    return float(within.mean())


def _contenders(problem, peers):
    """The peers that may be the fastest right one."""
    part = problem.take(slice(max(2, len(problem.q) // _SLICES)))
    timings = {name: measure(peer(part), 1) for name, peer in peers.items()}
    right = [t.seconds for t in timings.values() if _share(part, t.result) >= RIGHT]
    limit = _HOPELESS * min(right, default=np.inf)
    return {name: peer for name, peer in peers.items() if timings[name].seconds <= limit}


def _time(problem, peers):
    """The timings of the plain call and the peers, and the share of each that is right."""
    calls = {"jadmm": functools.partial(_solve, *jax.device_put(tuple(problem)))}
    timings = measure_together(calls | {name: peer(problem) for name, peer in peers.items()})
    return timings, {name: _share(problem, timing.result) for name, timing in timings.items()}


def _gradient_seconds(problem):
    """Under jit: Σx² and its gradient in P, q, A and the bounds."""

    def loss(*data):
        return jnp.sum(jadmm.qp(*data).x ** 2)

    both, data = jax.jit(jax.value_and_grad(loss, range(5))), jax.device_put(tuple(problem))
    timing = measure(lambda: both(*data))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(timing.result))
    return timing.seconds


def run(data: pathlib.Path | None, names: Sequence[str] = ()) -> list[dict]:
    """For each workload, the fastest right peer's time over the plain call's, in float64."""
    peers, rows = qp_peers.installed(list(qp_peers.PEERS)[:5]), []
    with jax.enable_x64():
        for workload, problem in _workloads(data, names):
            timings, shares = _time(problem, _contenders(problem, peers))
            own = timings.pop("jadmm")
            row = {"workload": workload, "solver": "jadmm", "dtype": "float64"}
            row |= {"seconds": own.seconds, "compile_seconds": own.compile_seconds}
            row["share"] = shares["jadmm"]
            if right := {name: t.seconds for name, t in timings.items() if shares[name] >= RIGHT}:
                peer = min(right, key=right.get)
                row |= {"peer": peer, "peer_seconds": right[peer]}
                row["ratio"] = right[peer] / own.seconds
            rows.append(row)
            jax.clear_caches()
    return rows


def gradients(data: pathlib.Path | None, names: Sequence[str] = ()) -> list[dict]:
    """For each workload, the cost of the value and gradient over that of the solve, under jit."""
    rows = []
    with jax.enable_x64():
        for workload, problem in _workloads(data, names):
            forward = measure(functools.partial(jax.jit(_solve), *jax.device_put(tuple(problem))))
            both = _gradient_seconds(problem)
            row = {"workload": workload, "solver": "jadmm under jit", "dtype": "float64"}
            row |= {"seconds": forward.seconds, "share": _share(problem, forward.result)}
            rows.append(row | {"with_gradient": both, "cost": both / forward.seconds})
            jax.clear_caches()
    return rows


def everyone(data: pathlib.Path | None, names: Sequence[str] = ()) -> list[dict]:
    """A row for every solver on every workload, and for jadmm in float32. This is slow."""
    peers, rows = qp_peers.installed(qp_peers.PEERS), []
    with jax.enable_x64():
        for workload, problem in _workloads(data, names):
            for dtype, others in (("float64", peers), ("float32", {})):
                timings, shares = _time(problem.astype(dtype), others)
                for name, timing in timings.items():
                    row = {"workload": workload, "solver": name, "dtype": dtype}
                    row |= {"seconds": timing.seconds, "compile_seconds": timing.compile_seconds}
                    rows.append(row | {"share": shares[name]})
            jax.clear_caches()
    return rows


def closed_loop(problem, steps=50, states=12, noise=0.01):
    """The mean iterations of a step, cold and warm, as `predictive` steers its noisy plants."""
    rng, warm, iterations = np.random.default_rng(0), None, np.zeros(2)
    for _ in range(steps):
        cold, warm = (jadmm.qp(*problem, warm_start=start).check() for start in (None, warm))
        iterations += np.mean(cold.iterations), np.mean(warm.iterations)
        reached = np.asarray(warm.x)[:, :states]
        problem = qp_workloads.started(problem, rng.normal(reached, noise))
    return iterations / steps


def warm_starts() -> list[dict]:
    """The iterations of the closed loop."""
    with jax.enable_x64():
        cold, warm = closed_loop(qp_workloads.predictive())
    return [{"workload": "predictive", "cold": cold, "warm": warm, "ratio": cold / warm}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds walking/")
    parser.add_argument("--gradients", action="store_true", help="time the gradient instead")
    parser.add_argument("--all", action="store_true", help="time every peer, and float32")
    parser.add_argument("names", nargs="*", help="the workloads, by default all")
    options = parser.parse_args()
    section = gradients if options.gradients else everyone if options.all else run
    print(table(section(options.data, options.names)))
