"""Unmixing, least squares on the simplex, and total variation of signals, each beside its peer."""

import importlib.util
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jadmm
from bench.lasso_survey import spectra
from bench.timing import measure_together
from jadmm import prox

TOLERANCE = 1e-3
# The weight of the row of ones that holds the peer's answer on the simplex.
_HEAVY = 1e5
_LAM = 2.0


class Workload(NamedTuple):
    """`solve` takes all of `data`. `peer` takes one row of the last, and `objective` every x."""

    data: tuple
    solve: Callable
    objective: Callable
    peer_name: str
    peer: Callable | None


def _misfit(A, b, x, feasible):
    return np.where(feasible & (x >= 0).all(-1), ((x @ A.T - b) ** 2).sum(-1) / 2, np.inf)


def unmixing(rng):
    A, b = spectra(rng)
    return Workload(
        (A, b),
        lambda A, b: jadmm.lasso(A, b, 0.0, positive=True),
        lambda x: _misfit(A, b, x, True),
        "nnls",
        lambda b: scipy.optimize.nnls(A, b)[0],
    )


def simplex(rng):
    A, b = spectra(rng)
    heavy = np.vstack([np.full(A.shape[1], _HEAVY), A])

    def solve(A, b):
        return jadmm.admm(prox.LeastSquares(A, b), prox.Simplex(), np.zeros(A.shape[1], A.dtype))

    return Workload(
        (A, b),
        jax.jit(jax.vmap(solve, (None, 0))),
        lambda x: _misfit(A, b, x, np.abs(x.sum(-1) - 1) < 1e-5),
        "nnls",
        lambda b: scipy.optimize.nnls(heavy, np.append(_HEAVY, b))[0],
    )


def steps(rng, shape=(2048, 1000)):
    jumps = rng.standard_normal(shape) * (rng.random(shape) < 0.01)
    y = jumps.cumsum(-1) + 0.3 * rng.standard_normal(shape)
    peer = importlib.util.find_spec("prox_tv") and importlib.import_module("prox_tv")
    return Workload(
        (y,),
        lambda y: jadmm.total_variation(y, _LAM),
        lambda x: ((x - y) ** 2).sum(-1) / 2 + _LAM * np.abs(np.diff(x)).sum(-1),
        "prox_tv" if peer else "skipped: prox-tv-sdist is not installed (it needs LAPACKE)",
        peer and (lambda y: peer.tv1_1d(y, _LAM)),
    )


def _on_threads(peer, rows, threads):
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(lambda part: [peer(row) for row in part], np.array_split(rows, threads))
        return np.concatenate(list(parts))


def _compare(work, dtype):
    """The peers compute in float64 only, on one thread or on all, whichever is faster."""
    data = [jax.device_put(part.astype(dtype)) for part in work.data]
    calls = {"jadmm": lambda: work.solve(*data)}
    for threads in {1, os.cpu_count()} if work.peer else ():
        calls[threads] = lambda threads=threads: _on_threads(work.peer, work.data[-1], threads)
    timings = measure_together(calls)
    ours = timings.pop("jadmm")
    row = {
        "dtype": dtype,
        "ms": 1e3 * ours.seconds,
        "first_call_s": ours.first_seconds,
        "converged": float(np.mean(ours.result.converged)),
        "peer": work.peer_name,
    }
    if not timings:
        return row
    theirs = min(timings.values(), key=lambda timing: timing.seconds)
    found = [work.objective(np.asarray(x, float)) for x in (ours.result.x, theirs.result)]
    right = [float(np.mean(value <= (1 + TOLERANCE) * np.minimum(*found))) for value in found]
    return row | {
        "right": right[0],
        "peer_ms": 1e3 * theirs.seconds,
        "peer_right": right[1],
        "ratio": theirs.seconds / ours.seconds,
    }


def run(workloads=(unmixing, simplex, steps)):
    """`ratio` is the peer's time over jadmm's."""
    rows = []
    for make in workloads:
        work = make(np.random.default_rng(0))
        for dtype in ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                rows.append({"workload": make.__name__, **_compare(work, dtype)})
    return rows
