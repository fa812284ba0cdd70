"""Smoothed derivatives, against differences of the barrier problem as Newton steps solve it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jadmm
from jadmm import Cones, Status
from tests.reference import assert_close, central_difference

slow = pytest.mark.slow
N, MU = 5, 0.05
KINDS = {
    "linear": Cones(1, 12),
    "quadratic": Cones(1, 12),
    "second_order": Cones(1, 3, [4, 6]),
    "semidefinite": Cones(1, 2, psd=[4]),
}


def _matrix(triangle, order):
    M = jnp.zeros((order, order)).at[np.triu_indices(order)].set(triangle)
    return (M + M.T) * np.where(np.eye(order), 0.5, 0.5**0.5)


def _barrier(s, cones):
    sizes = [cones.zero, cones.nonnegative, *cones.second_order]
    _, plain, *balls, triangle = jnp.split(s, np.cumsum(sizes))
    total = jnp.log(plain).sum()
    total += (
        sum(
            jnp.log(u[0] - jnp.linalg.norm(u[1:])) + jnp.log(u[0] + jnp.linalg.norm(u[1:]))
            for u in balls
        )
        / 2
    )
    for order in cones.psd:
        total += 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(_matrix(triangle, order)))).sum()
    return total


def minimiser(cones, mu):
    """Damped Newton steps from near zero, along the equalities."""

    def objective(x, P, q, A, b):
        return x @ (P @ x / 2 + q) / mu - _barrier(b - A @ x, cones)

    derivatives = jax.jit(lambda *at: (jax.grad(objective)(*at), jax.hessian(objective)(*at)))

    def solve(P, q, A, b):
        free = scipy.linalg.null_space(A[: cones.zero])
        x = np.linalg.pinv(A[: cones.zero]) @ b[: cones.zero]
        for _ in range(2000):
            slope, curvature = map(np.asarray, derivatives(x, P, q, A, b))
            move = free @ np.linalg.solve(free.T @ curvature @ free, free.T @ slope)
            decrement = np.sqrt(2 * abs(move @ slope))
            x = x - move / (1 + decrement)
            if np.abs(move).max() < 1e-13:
                return x
        raise AssertionError("The barrier problem has no minimiser.")

    return solve


def program(kind, seed=0):
    """Zero is strictly inside, and so is a multiplier. Then a direction for the data."""
    rng, cones = np.random.default_rng(seed), KINDS[kind]
    centres = [np.zeros(cones.zero), rng.uniform(0.5, 2, cones.nonnegative)]
    centres += [np.eye(size)[0] for size in cones.second_order]
    centres += [np.eye(order)[np.triu_indices(order)] for order in cones.psd]
    b, root = np.concatenate(centres), rng.standard_normal((N, N)) * (kind == "quadratic")
    A = rng.standard_normal((cones.rows, N))
    data = root @ root.T, -A.T @ b, A, b
    dP, *rest = (rng.standard_normal(array.shape) for array in data)
    return data, ((dP + dP.T) * (kind == "quadratic"), *rest)


@pytest.mark.parametrize("system", ["dense", pytest.param("sparse", marks=slow)])
@pytest.mark.parametrize(
    "kind", ["linear", *(pytest.param(k, marks=slow) for k in list(KINDS)[1:])]
)
def test_both_modes_agree_with_differences_of_the_barrier_problem(kind, system):
    def solve(mu, *data):
        return jadmm.conic(*data, KINDS[kind], smoothing=mu, system=system).x

    @jax.jit
    def slopes(mu, data, direction):
        x, linear = jax.linearize(lambda *data: solve(mu, *data), *data)
        return x, linear(*direction), jax.linear_transpose(linear, *data)(jnp.ones(N))

    for seed, units in enumerate([1, 1e-3, 1e3]):
        (P, q, A, b), (dP, dq, dA, db) = program(kind, seed)
        data, direction = (P * units, q * units, A, b), (dP * units, dq * units, dA, db)
        x, slope, gradient = slopes(MU * units, data, direction)
        wanted = central_difference(minimiser(KINDS[kind], MU * units), data, direction)
        assert_close(slope, wanted, 1e-5)
        assert_close(sum(map(np.vdot, gradient, direction)), wanted.sum(), 1e-5)

        # As mu falls, the slope tends to that of the exact answer, which mu leaves as it is.
        exact = central_difference(lambda *at: slopes(MU, at, at)[0], data, direction, 1e-5)
        again, nearly, _ = slopes(1e-8 * units, data, direction)
        assert_close(nearly, exact, 2e-3)
        np.testing.assert_array_equal(again, x)


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_with_two_sided_and_free_rows_matches_the_closed_form(dtype):
    """Over −1 ≤ x ≤ 1, the minimiser of q·x − mu·log(1 − x²) is (mu − √(mu² + q²))/q."""
    q = np.random.default_rng(0).standard_normal((6, 3)).astype(dtype)
    q[5] = np.nan
    P, A = np.zeros((3, 3), dtype), np.eye(4, 3, dtype=dtype) + (np.arange(4) == 3)[:, None]
    limit = np.array([1, 1, 1, np.inf], dtype)

    def total(q):
        solution = jadmm.qp(P, q, A, -limit, limit, smoothing=MU)
        return jnp.where(solution.converged[:, None], solution.x, 0).sum(), solution

    gradient, solution = jax.grad(total, has_aux=True)(q)
    assert solution.status[5] == Status.NON_FINITE and not gradient[5].any()
    assert_close(solution.x[:5], -np.sign(q[:5]), 1e-3)
    root = np.hypot(MU, q[:5])
    assert_close(gradient[:5], -MU / (root * (root + MU)), 1e-3 if dtype == np.float32 else 1e-7)


@slow
def test_with_no_minimiser_the_derivative_is_nan():
    def first(q):
        return jadmm.qp(np.zeros((2, 2)), q, np.eye(2), 0, np.inf, smoothing=MU).x[0]

    gradient = jax.jit(jax.grad(first))
    assert_close(gradient(np.ones(2)), np.array([-MU, 0]), 1e-7)
    # At no cost, the second slack grows for ever.
    assert np.isnan(gradient(np.array([1.0, 0]))).all()


@slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_slack_that_is_nearly_free_has_its_derivative_or_nan(dtype):
    A = np.array([[1, 2], [-1, 3]], dtype)

    def slack(prices):
        return A[1] @ jadmm.qp(0 * A, prices @ A, A, 0, np.inf, smoothing=1.0).x

    prices = np.array([[1, price] for price in (1, 1e-2, 1e-4, 0)], dtype)
    found = np.asarray(jax.jit(jax.vmap(jax.grad(slack)))(prices))[:, 1]
    assert np.isfinite(found[:2]).all() and np.isnan(found[-1])
    is_given = np.isfinite(found)
    np.testing.assert_allclose(found[is_given], -1 / prices[is_given, 1] ** 2, rtol=0.02)


@pytest.mark.parametrize("smoothing", [-1, 0, np.inf, np.nan])
def test_a_smoothing_out_of_range_is_refused(smoothing):
    with pytest.raises(ValueError, match="smoothing"):
        jadmm.conic(*program("linear")[0], KINDS["linear"], smoothing=smoothing)


def test_smoothing_with_no_factor_is_refused():
    with pytest.raises(ValueError, match="smoothing needs a factor"):
        jadmm.conic(*program("linear")[0], KINDS["linear"], smoothing=MU, system="factor_free")
