"""Two solves at once must end. Each case runs this file in a child process, under a watchdog."""

import concurrent.futures
import faulthandler
import functools
import os
import sys

import jax
import numpy as np
import pytest

import jadmm
from jadmm import prox
from jadmm.linalg import grid
from tests.scale import processes

SECONDS = 400
normal = functools.partial(np.random.default_rng(0).standard_normal, dtype=np.float32)


def covariances(count):
    samples = normal((count, 60, 30))
    return samples.mT @ samples / 60


def graphical(S):
    return jadmm.graphical_lasso(S, 0.1)


def sharded_lasso_gradient(count):
    def loss(A, b):
        solution = jadmm.shard(jadmm.lasso, (None, 0, None))(A, b, 0.5)
        return (solution.x**2).sum(), solution

    gradient, solution = jax.grad(loss, has_aux=True)(normal((200, 500)) / 14, normal((count, 200)))
    assert np.isfinite(gradient).all()
    return [solution]


def sharded_qps():
    root, A = normal((2, 1024, 64, 64)) / 8
    P = root @ root.mT + np.eye(64, dtype=np.float32)
    return [jadmm.shard(jadmm.qp, (0, 0, 0, None, None))(P, normal((1024, 64)), A, -1.0, 1.0)]


def two_threads(solve, batch):
    first = jax.block_until_ready(solve(batch))  # Compiled beforehand, so that the runs overlap.
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        return [first, *threads.map(lambda _: jax.block_until_ready(solve(batch)), range(4))]


def one_program(solve, batch):
    return jax.jit(lambda first, second: [solve(first), solve(second)])(batch, batch[::-1])


def denoised(images):
    return jadmm.total_variation(images, 0.1, ndim=2, rtol=1e-2)


def many_transforms():
    image = normal((512, 512))
    solve = jax.jit(lambda y: [grid.solve_screened(k * y, 1.0) for k in range(2, 14)])
    for _ in range(30):
        x = jax.block_until_ready(solve(image))[0]
    np.testing.assert_allclose(
        x + grid.differences_adjoint(grid.differences(x)), 2 * image, 0, 1e-4
    )
    return []


@jax.vmap
def low_rank(M):
    return jadmm.admm(prox.SquaredL2(1.0, M), prox.Nuclear(1.0), 0 * M)


# The number of devices, and a call that returns solutions.
CASES = {
    "gradient of 7 lassos": (2, lambda: sharded_lasso_gradient(7)),
    "gradient of 333 lassos": (2, lambda: sharded_lasso_gradient(333)),
    "sharded qp": (2, sharded_qps),
    "sharded graphical lasso": (2, lambda: [jadmm.shard(graphical)(covariances(128))]),
    "two threads": (1, lambda: two_threads(graphical, covariances(64))),
    "one program": (1, lambda: one_program(graphical, covariances(64))),
    "sharded transforms": (2, lambda: [jadmm.shard(denoised)(normal((4, 256, 256)))]),
    "many transforms in one program": (1, many_transforms),
    "singular values in two threads": (1, lambda: two_threads(low_rank, normal((32, 30, 20)))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_it_ends(name, tmp_path):
    processes.run([["-m", "tests.test_deadlock", name]], CASES[name][0], tmp_path, 2 * SECONDS)


if __name__ == "__main__":
    faulthandler.dump_traceback_later(SECONDS, exit=True)
    if hasattr(os, "sched_setaffinity"):  # XLA has a thread for each core, and two calls fill two.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for solution in CASES[sys.argv[1]][1]():
        solution.check()
