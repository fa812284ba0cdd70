"""The counter behind `make bench-accelerators`, on programs that can be counted on paper."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench.accelerators.count import count


def test_loops_wait_unless_their_length_is_static():
    def fn(A, x):
        x = lax.while_loop(lambda x: x[0] < 8, lambda x: A @ x, x)
        x, seen = lax.scan(lambda x, _: (A @ x, x[0]), x, length=2, reverse=True)
        return lax.cond(x[0] > 0, lambda: seen, lambda: A[0, :2])

    result, counts = count(fn, 2 * np.eye(3), np.ones(3))
    assert result.tolist() == [16, 8]
    assert counts == {"waits": 4 + 1, "flops": 5 * 2 * 9}


def test_private_matrices_single_entries_and_factors():
    def fn(A, x):
        return jnp.linalg.cholesky(A) @ x[jnp.argsort(x)]

    _, counts = count(jax.vmap(fn), np.tile(np.eye(3), (5, 1, 1)), np.ones((5, 3)))
    assert counts == {"flops": 5 * (9 + 18), "private": 5 * 9, "gathered": 5 * 3}


def test_an_instance_that_has_left_a_batched_loop_rests():
    doubled = jax.vmap(lambda x: lax.while_loop(lambda x: x[0] < 8, lambda x: 2 * x, x))
    result, counts = count(doubled, np.array([[1.0, 1], [5, 1]]))
    assert (result.tolist(), counts["waits"]) == ([[8, 8], [10, 2]], 4)
