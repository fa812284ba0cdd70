import jax
import numpy as np
import pytest

from jadmm.linalg import precise


@pytest.mark.parametrize("n", [3, 200])
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_residual_keeps_its_digits_under_a_large_offset(n, unit):
    rng = np.random.default_rng(n)
    A, x = np.float32(unit * (1e5 + rng.standard_normal((30, n)))), rng.standard_normal((n, 2))
    x = np.float32(x - x.mean(0))
    b = np.float32(unit * rng.standard_normal((30, 2)))
    exact = np.float64(A) @ np.float64(x) - b
    size = np.abs(exact).max()
    assert np.abs(A @ x - b - exact).max() > 1e-4 * size
    assert np.abs(jax.jit(precise.matmul)(A, x, -b) - exact).max() < 1e-6 * size
    assert np.abs(jax.jit(precise.matmul)(x[:, 0], A.T, -b[:, 0]) - exact[:, 0]).max() < 1e-6 * size


def test_derivatives_are_those_of_the_product():
    A, x = np.arange(6.0).reshape(2, 3) / 7, np.array([0.3, -1.1, 2.0])
    np.testing.assert_allclose(jax.jacrev(precise.matmul, 1)(A, x), A, atol=1e-15)
    np.testing.assert_allclose(jax.jacfwd(precise.matmul)(A, x)[0, 0], x, atol=1e-15)


def test_power_of_two_is_the_next_one_up():
    sizes = np.float32([0, 0.3, 1, 5, 1e30])
    np.testing.assert_array_equal(precise.power_of_two(sizes), [1, 0.5, 2, 8, 2.0**100])
