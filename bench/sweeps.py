"""The lasso as one thing varies: the batch size, the tolerance, or the pool's width."""

import functools

import jax
from tqdm import tqdm

import jadmm
from bench import lasso_peers
from bench.lasso import available, compare, x_of
from bench.lasso_peers import jax_peer
from bench.lasso_workloads import WORKLOADS


def batch_size():
    """Throughput and temporary memory on patches."""
    counts = (8, 82, 819, 8192, 81920)
    whole, rows = WORKLOADS["patches"](max(counts)).astype("float32"), []
    for count in tqdm(counts, leave=False):
        problem = whole.first(count)
        compiled = jax.jit(jadmm.lasso).lower(*problem).compile()
        ours = lasso_peers.Peer(
            functools.partial(compiled, *jax.device_put(problem[:2]), problem.lam), x_of, problem
        )
        first, *rest = compare("patches", {"jadmm": ours} | available(problem, ["SPAMS"]))
        memory = compiled.memory_analysis()
        first["compile_seconds"] = None  # It was compiled before it was timed.
        rows += [first | {"temporary_mb": memory and memory.temp_size_in_bytes / 1e6}, *rest]
    return rows


def accuracy():
    """Time against the gap reached, on wide in float64. Peers with no tolerance give one point."""
    problem = WORKLOADS["wide"](1024)
    with jax.enable_x64():
        peers = available(problem, ["SPAMS", "jaxopt", "textbook ADMM"])
        for tol in (1e-2, 1e-5, 1e-8, 1e-11):
            solve = functools.partial(jadmm.lasso, rtol=tol)
            peers = {f"jadmm {tol:g}": jax_peer(solve, problem, x_of)} | peers
            peers[f"scikit-learn {tol / 10:g}"] = lasso_peers.scikit_learn(problem, tol / 10)
        return compare("wide", peers)


def pool_width():
    """Throughput on wide at each width. Pass the best to `jadmm.tuning`."""
    on_cpu = jax.default_backend() == "cpu"
    widths = (16, 64, 256, 1024) if on_cpu else (256, 1024, 4096, 16384, 65536)
    problem = WORKLOADS["wide"](4 * max(widths)).astype("float32")

    def solve(width, *data):
        with jadmm.tuning(pool_width=width):
            return jadmm.lasso(*data)

    peers = {
        f"width {width or 'default'}": jax_peer(functools.partial(solve, width), problem, x_of)
        for width in (None, *widths)
    }
    return compare("wide", peers)
