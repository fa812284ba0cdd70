"""The plain call of `lasso` beside the fastest peer, on every workload of the survey."""

import functools
import statistics

import jax
import numpy as np
from tqdm import tqdm

import jadmm
from bench import lasso_peers
from bench.lasso_survey import OTHERS, SURVEY
from bench.lasso_workloads import TOLERANCE, WORKLOADS, bounds
from bench.timing import measure_together


def _peers(problem):
    if np.ndim(problem.lam):
        return {"lasso_path": lasso_peers.lasso_path, "lars_path": lasso_peers.lars_path}
    if problem.b.ndim == 1:
        return {"scikit-learn": lasso_peers.scikit_learn}
    return {"SPAMS": lasso_peers.spams}


def _compare(name, problem, floor, peers=None):
    """One row, and the best lower bound on each optimum: `floor`, or what these answers prove."""
    dtype = problem.b.dtype.name
    solvers = {
        "jadmm": lasso_peers.jax_peer(
            lambda *data: jadmm.lasso(*data, rtol=TOLERANCE[dtype]), problem, lambda s: s.x
        )
    }
    solvers |= {peer: make(problem) for peer, make in (peers or _peers(problem)).items()}
    timings = measure_together({solver: peer.call for solver, peer in solvers.items()})
    found = {s: bounds(problem, peer.read_x(timings[s].result)) for s, peer in solvers.items()}
    floor = np.nanmax([floor, *(lower for lower, _ in found.values())], 0)
    right = {
        s: np.mean(upper - floor <= TOLERANCE[dtype] * upper) for s, (_, upper) in found.items()
    }
    ours = timings.pop("jadmm")
    peer = min(timings, key=lambda s: (right[s] < 0.99, timings[s].seconds))
    if peer == "SPAMS" and right[peer] < 0.5:  # It gives up on repeated columns.
        return _compare(name, problem, floor, {"scikit-learn": lasso_peers.scikit_learn})
    row = {
        "workload": name,
        "dtype": dtype,
        "ms": 1e3 * ours.seconds,
        "first_call_s": ours.first_seconds,
        "converged": float(np.mean(ours.result.converged)),
        "right": float(right["jadmm"]),
        "peer": peer,
        "peer_ms": 1e3 * timings[peer].seconds,
        "peer_right": float(right[peer]),
        "ratio": timings[peer].seconds / ours.seconds,
    }
    return row, floor


def run(workloads=SURVEY):
    """`ratio` is the peer's time over jadmm's. A peer that is right on under 99% comes last."""
    rows = []
    for name, make in tqdm(workloads.items(), leave=False):
        problem = make(np.random.default_rng(0))
        floor = np.zeros(np.broadcast_shapes(problem.b.shape[:-1], np.shape(problem.lam)))
        # float64 goes first, since its answers prove the bounds that judge float32's.
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                row, floor = _compare(name, problem.astype(dtype), floor)
            rows.append(row)
        jax.clear_caches()
    rows.sort(key=lambda row: row["dtype"])
    for dtype in TOLERANCE:
        ratios = [row["ratio"] for row in rows if row["dtype"] == dtype]
        for name, summary in {"geometric mean": statistics.geometric_mean, "worst": min}.items():
            rows.append({"workload": name, "dtype": dtype, "ratio": summary(ratios)})
    return rows


def others():
    """The same, on workloads of other kinds."""
    return run(OTHERS)


def gradients():
    """Under `jit` and in float32: the solve beside its peer, and with Σx² and its gradient."""

    def loss(*data):
        solution = jadmm.lasso(*data, rtol=TOLERANCE["float32"])
        return (solution.x**2).sum(), solution.converged

    forward, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss, (0, 1, 2), has_aux=True))
    makers = {name: lambda _, make=make: make() for name, make in WORKLOADS.items()} | SURVEY
    rows = []
    for name, make in tqdm(makers.items(), leave=False):
        problem = make(np.random.default_rng(0)).astype("float32")
        data = jax.device_put(tuple(problem))
        calls = {"value": functools.partial(forward, *data), "both": functools.partial(both, *data)}
        calls |= {peer: make_peer(problem).call for peer, make_peer in _peers(problem).items()}
        value, gradient, *peers = measure_together(calls).values()
        (_, converged), slopes = gradient.result
        rows.append(
            {
                "workload": name,
                "value_ms": 1e3 * value.seconds,
                "first_call_s": value.first_seconds,
                "converged": float(np.mean(converged)),
                "finite": all(np.isfinite(slope).all() for slope in slopes),
                "ratio": min(peer.seconds for peer in peers) / value.seconds,
                "gradient_over_value": gradient.seconds / value.seconds,
            }
        )
        jax.clear_caches()
    return rows
