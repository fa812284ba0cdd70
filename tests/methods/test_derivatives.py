"""Derivatives of `admm` and `douglas_rachford`, to second order and in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import prox
from tests.reference import assert_close, central_difference, planted

pytestmark = pytest.mark.parametrize("name", ["admm", "douglas_rachford"])


def loss_by(name, dual_weight=1, **options):
    def loss(A, b, lam):
        x0 = jnp.zeros(A.shape[1], A.dtype)
        solution = getattr(jadmm, name)(prox.LeastSquares(A, b), prox.L1(lam), x0, **options)
        priced = dual_weight * jnp.sum(solution.dual**2)
        return jnp.sum((A @ solution.x) ** 3) + priced + solution.objective

    return loss


def problem(m, n, spread=0.0):
    A, b, top = planted(1, m, n, 4)
    return A * np.logspace(-spread, spread, n), b, 0.1 * top


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(20, 8, 0), (10, 24, 0), (20, 8, 1.5)], ids=str)
def test_first_and_second_derivatives_match_differences(name, shape):
    A, b, lam = problem(*shape)
    rng, loss = np.random.default_rng(0), loss_by(name, rtol=1e-12, max_iter=100_000)
    data = (A, b[0], lam)
    direction = tuple(part * rng.standard_normal(np.shape(part)) for part in data)
    both = jax.jit(lambda *data: jax.jvp(jax.value_and_grad(loss, (0, 1, 2)), data, direction))
    (_, gradient), (slope, bend) = both(*data)
    wanted_slope, wanted_bend = central_difference(lambda *d: both(*d)[0], data, direction, 1e-5)
    assert_close((slope, sum(map(np.vdot, gradient, direction))), (wanted_slope,) * 2, 1e-5)
    assert_close(bend, wanted_bend, 1e-5)
    # On badly scaled data, float32's error in x times the largest curvature is 1% of the dual.
    single = jax.jit(jax.grad(loss_by(name, dual_weight=int(shape[2] == 0)), (0, 1, 2)))
    assert_close(single(*map(np.float32, data)), single(*data), 1e-3)


@pytest.mark.slow
def test_grad_and_vmap_commute_and_a_failed_instance_adds_nothing(name):
    (A, b, lam), loss = problem(20, 8), loss_by(name)
    each = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0, None)))(A, b, lam)

    def total(A, b):
        return jax.vmap(loss, (None, 0, None))(A, b, lam).sum()

    assert_close(jax.jit(jax.grad(total, (0, 1)))(A, b), (each[0].sum(0), each[1]), 1e-8)

    @jax.jit
    @jax.grad
    def masked(A, b):
        f, x0 = jax.vmap(prox.LeastSquares, (None, 0))(A, b), np.zeros(8)
        solution = jax.vmap(lambda f: getattr(jadmm, name)(f, prox.L1(lam), x0))(f)
        return jnp.where(solution.converged[:, None], solution.x, 0).sum()

    spoiled, empty = b.copy(), b.copy()
    spoiled[0, 0], empty[0] = np.nan, 0
    assert_close(masked(A, spoiled), masked(A, empty), 1e-8)


@pytest.mark.slow
def test_the_backward_pass_needs_no_memory_for_steps(name):
    A, b, lam = problem(20, 8)

    def memory(max_iter):
        gradient = jax.jit(jax.grad(loss_by(name, max_iter=max_iter), (0, 1, 2)))
        return gradient.lower(A, b[0], lam).compile().memory_analysis().temp_size_in_bytes

    assert memory(100) == memory(10_000)


def test_a_value_that_a_custom_prox_closes_over_has_a_derivative(name):
    def solve(lam):
        g = prox.Custom(lambda v, step: v - jnp.clip(v, -lam * step, lam * step))
        f = prox.LeastSquares(np.eye(3), [3, -0.5, -2])
        return getattr(jadmm, name)(f, g, np.zeros(3)).x

    assert_close(jax.jit(jax.jacrev(solve))(1.0), np.array([-1, 0, 1]), 1e-7)


@pytest.mark.slow
def test_the_hessian_is_exact_and_nothing_flows_to_the_start_or_rho(name):
    def size(b, x0, rho):
        solution = getattr(jadmm, name)(prox.LeastSquares(np.eye(3), b), prox.L1(), x0, rho=rho)
        return jnp.sum(solution.x**2) / 2

    point = np.array([3, -0.5, -2]), np.ones(3), 0.7
    assert_close(jax.jit(jax.hessian(size))(*point), np.diag([1, 0, 1]), 1e-7)
    assert not np.any(np.hstack(jax.jit(jax.grad(size, (1, 2)))(*point)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_derivatives_hold_where_rho_has_run_off(name, dtype):
    # With y = 0 rho falls by decades, and with x = 0 it rises.
    A, b, _ = problem(20, 8)

    @jax.jit
    @jax.jacrev
    def jacobian(b, A, lam):
        f = prox.Smooth(lambda x: jnp.sum((A @ x - b) ** 2) / 2)
        solutions = [
            getattr(jadmm, name)(f, prox.L1(lam), jnp.zeros(8, dtype))
            for f in (f, prox.LeastSquares(A, b))
        ]
        return [(solution.x, solution.dual) for solution in solutions]

    for unit in (1, 1e3, 1e-3):
        for x, _ in jacobian(dtype(b[0]), dtype(unit * A), dtype(0)):
            assert_close(x, np.linalg.pinv(unit * A), 1e-3)
        for x, y in jacobian(dtype(b[0]), dtype(unit * A), dtype(unit * 100)):
            assert_close((x, y), (0 * A.T, unit * A.T), 1e-3)
