"""The lasso workloads: jadmm beside its peers, under `vmap`, under `shard`, and with a gradient."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jadmm
from bench import lasso_peers
from bench.lasso_peers import PEERS, jax_peer
from bench.lasso_workloads import TOLERANCE, WORKLOADS, relative_gap
from bench.timing import measure, measure_together


def x_of(solution):
    return np.asarray(solution.x)


def available(problem, names):
    """The named peers that are installed."""
    peers = {}
    for name in names:
        try:
            peers[name] = PEERS[name](problem)
        except ImportError as error:
            tqdm.write(f"Skipping {name}: {error}")
    return peers


def compare(workload, peers, **labels):
    """One row for each solver. `ratio` is its time for an instance over the first solver's."""
    timings = measure_together({name: peer.call for name, peer in peers.items()})
    rows = []
    for name, peer in peers.items():
        timing, dtype = timings[name], peer.problem.b.dtype.name
        gaps = relative_gap(peer.problem, peer.read_x(timing.result))
        rate = len(gaps) / timing.seconds
        rows.append(
            {
                "workload": workload,
                "dtype": dtype,
                "solver": name,
                **labels,
                "instances": len(gaps),
                "seconds": timing.seconds,
                "compile_seconds": timing.compile_seconds,
                "per_second": rate,
                "ratio": rows[0]["per_second"] / rate if rows else 1.0,
                "within_tolerance": float(np.mean(gaps <= TOLERANCE[dtype])),
                "gap_p99": float(np.quantile(gaps, 0.99)),
            }
        )
    return rows


def _cases(dtypes):
    cases = [(dtype, name) for dtype in dtypes for name in WORKLOADS]
    for dtype, name in tqdm(cases, leave=False):
        with jax.enable_x64(dtype == "float64"):
            yield name, WORKLOADS[name]().astype(dtype)


def forward():
    """The plain call beside every peer. The JAX peers and jadmm under `vmap` run in float32."""
    rows = []
    for name, problem in _cases(TOLERANCE):
        peers = {"jadmm": jax_peer(jadmm.lasso, problem, x_of)}
        if problem.b.dtype == np.float32:
            mapped = jax.vmap(jadmm.lasso, problem.in_axes)
            peers["jadmm under vmap"] = jax_peer(mapped, problem, x_of)
        names = PEERS if problem.b.dtype == np.float32 else ["SPAMS", "scikit-learn"]
        rows += compare(name, peers | available(problem, names))
    return rows


def sharded():
    """`jadmm.shard` over every device, beside SPAMS."""
    rows = []
    for name, problem in _cases(TOLERANCE):
        solve = jax_peer(jadmm.shard(jadmm.lasso, problem.in_axes), problem, x_of)
        peers = {"jadmm under shard": solve} | available(problem, ["SPAMS"])
        rows += compare(name, peers, devices=jax.device_count())
    return rows


def _with_gradient(solve, problem):
    """Σx² and its gradient in A, b and lam."""

    def loss(*data):
        x = solve(*data)
        return jnp.sum(x * x), x

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2), has_aux=True))
    return jax_peer(both, problem, lambda result: result[0][1])


def gradients():
    """Value and gradient, beside the forward solve and jaxopt's implicit differentiation."""
    rows = []
    for name, problem in _cases(["float32"]):
        peers = {
            "jadmm, value and gradient": _with_gradient(lambda *d: jadmm.lasso(*d).x, problem),
            "jadmm, value": jax_peer(jadmm.lasso, problem, x_of),
        }
        if importlib.util.find_spec("jaxopt"):
            part = problem.first(lasso_peers.SLICE)
            solve = lasso_peers.jaxopt_solver(part)
            peers["jaxopt, value and gradient"] = _with_gradient(solve, part)
        rows += compare(name, peers)
    return rows


@functools.cache
def product_rate(size=2048):
    """The device's float32 flops a second on one large matrix product."""
    matrix = jnp.ones((size, size), jnp.float32)
    product = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    return 2 * size**3 / measure(lambda: product(matrix), repeats=5).seconds


def product_share():
    """The flops of the steps alone, over the whole time, as a share of `product_rate`."""
    rows = []
    for name, problem in _cases(["float32"]):
        (m, n), timing = problem.A.shape[-2:], measure(jax_peer(jadmm.lasso, problem).call)
        steps = np.asarray(timing.result.iterations)
        # A tall shared matrix takes one n×n product a step, and the others take two with A's size.
        flops = 2 * n * n if problem.A.ndim == 2 and m >= n else 4 * m * n
        rate = flops * float(steps.sum()) / timing.seconds
        row = {"workload": name, "mean_steps": float(steps.mean()), "gflops": rate / 1e9}
        rows.append(row | {"device_gflops": product_rate() / 1e9, "share": rate / product_rate()})
    return rows
