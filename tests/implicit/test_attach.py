import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import implicit
from tests.reference import assert_close


def linear_solution(M, b, solver=None):
    """Solve Mw = b by a route that JAX cannot differentiate, then attach the derivative."""
    w = implicit.detached(lambda: jnp.linalg.pinv(M) @ b)
    return implicit.attach(lambda w: (M @ w - b, w), w, w, solver=solver)


def test_derivatives_of_every_order_match_a_closed_form():
    def cube_root(a):
        w = jax.lax.stop_gradient(jnp.cbrt(a))
        return implicit.attach(lambda w: (w**3 - a, w), w, w)

    first = jax.grad(cube_root)
    second = jax.jacfwd(first)
    actual = jax.jit(lambda a: (first(a), second(a), jax.grad(second)(a)))(8.0)
    assert_close(
        actual, (8 ** (-2 / 3) / 3, -2 / 9 * 8 ** (-5 / 3), 10 / 27 * 8 ** (-8 / 3)), 1e-12
    )


@pytest.mark.parametrize("size", [5, 260], ids=["direct", "matrix-free"])
def test_forward_and_reverse_solve_a_system_that_is_not_symmetric(size):
    rng = np.random.default_rng(size)
    M = np.eye(size) + 0.85 * rng.standard_normal((size, size)) / size**0.5
    b, v = rng.standard_normal((2, size))
    v = np.stack([v, 1e-200 * v, 0 * v])

    def both(v):
        solve = lambda b: linear_solution(M, b)  # noqa: E731
        return jax.jvp(solve, (b,), (v,))[1], jax.vjp(solve, b)[1](v)[0]

    forward, reverse = jax.jit(jax.vmap(both))(v)
    assert_close(list(forward), list(np.linalg.solve(M, v.T).T), 1e-9)
    assert_close(list(reverse), list(np.linalg.solve(M.T, v.T).T), 1e-9)


def test_singular_is_least_squares_and_nearly_singular_is_nan_for_that_instance():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    Ms = np.array([Q @ np.diag([1, 2, least]) @ Q.T for least in (0.5, 0, 2e-14)])
    b = Q[:, 0]
    actual = jax.jit(jax.vmap(jax.grad(lambda b, M: linear_solution(M, b)[0]), (None, 0)))(b, Ms)
    assert_close(actual[:2], np.linalg.pinv(Ms[:2], rcond=1e-10)[:, 0], 1e-10)
    assert np.isnan(actual[2]).all()


def test_a_wrong_answer_from_a_problems_own_solver_is_never_passed_on():
    def gradient(size):
        def total(b):
            wrong = jax.tree_util.Partial(jnp.negative)
            return implicit.attach(lambda w: (2 * w - b, w), b / 2, b / 2, solver=wrong).sum()

        return jax.jit(jax.grad(total))(np.ones(size))

    assert_close(gradient(3), np.full(3, 0.5), 1e-12)
    assert np.isnan(gradient(2000)).all()


def test_a_parameter_that_only_one_leaf_of_the_equation_sees():
    def total(a):
        point = (a, jnp.ones(()))
        return implicit.attach(lambda w: ((w[0] - a, w[1] - 1), w[0] * w[1]), point, a)

    assert jax.jit(jax.grad(total))(3.0) == pytest.approx(1)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_units_and_redundant_unknowns_do_not_cost_a_derivative(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    cores = np.eye(6) + 0.2 * rng.standard_normal((40, 6, 6))
    rows, columns = eps ** rng.uniform(-0.5, 0.5, (2, 40, 6))
    # In half of them the last unknown is free, and its equation is x − x but for rounding.
    free = np.arange(40) % 2
    cores[1::2, -1], cores[1::2, :, -1], rows[1::2, -1], columns[1::2, -1] = 0, 0, 1, 1
    nearly_one = 1 + eps * rng.integers(1, 4, 40)
    v = rng.standard_normal((40, 6)) * (np.arange(6) < 5)

    def both(core, rows, columns, free, nearly_one, v):
        def solve(b):
            def equation(w):
                idle = jnp.zeros_like(w).at[-1].set(free * (nearly_one * w.sum() - w.sum()))
                return rows * (core @ (columns * w) - b) + idle, columns * w

            return implicit.attach(equation, jnp.zeros_like(v), jnp.zeros_like(v))

        return jax.jvp(solve, (0 * v,), (v,))[1], jax.vjp(solve, 0 * v)[1](v)[0]

    columns[1::2] = np.maximum(columns[1::2], 1)
    data = (array.astype(dtype) for array in (cores, rows, columns, free, nearly_one, v))
    forward, reverse = jax.jit(jax.vmap(both))(*data)
    inverse = np.linalg.pinv(cores)
    assert_close(forward[:, :5], np.einsum("kij,kj->ki", inverse, v)[:, :5], eps**0.5)
    assert_close(reverse[:, :5], np.einsum("kji,kj->ki", inverse, v)[:, :5], eps**0.5)


def test_on_an_accelerator_one_singular_system_is_not_a_decomposition_for_everyone():
    def gradient(M):
        return jax.grad(lambda b: implicit.attach(lambda w: (M @ w - b, w), b, b).sum())(np.ones(3))

    with jadmm.tuning(platform="cuda"):
        text = jax.jit(jax.vmap(gradient)).lower(np.ones((64, 3, 3))).as_text()
    assert re.findall(r"gesdd.*: \(tensor<(\d+)x3x3", text) == ["4"]
