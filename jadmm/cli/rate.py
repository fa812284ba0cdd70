"""Solve a generated batch, to show that the installation works and how fast it is."""

import time

import jax
import numpy as np

from jadmm.problems.lasso import lasso


def device_name() -> str:
    """The device that JAX will use."""
    return f"{jax.devices()[0].device_kind} (JAX {jax.__version__})"


def rate_command(count: int = 4096, m: int = 64, n: int = 128) -> None:
    """Print the device and the instances solved in a second."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n), np.float32) / np.float32(m**0.5)
    x = rng.standard_normal((count, n), np.float32) * (rng.random((count, n)) < 0.06)
    b = x @ A.T + 0.03 * rng.standard_normal((count, m), np.float32)
    print(f"Device: {device_name()}")
    print(f"Solving {count} lassos of size {m}x{n}. The first call compiles.", flush=True)
    for call in ("First", "Second"):
        start = time.perf_counter()
        solution = jax.block_until_ready(lasso(A, b, 0.1))
        seconds = time.perf_counter() - start
        print(f"{call} call: {seconds:.3f} s", flush=True)
    print(solution.check())
    print(f"Rate: {count / seconds:,.0f} instances per second")
