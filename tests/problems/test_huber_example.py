"""The guide's example of a new problem gets answers, batching and derivatives from the library."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jadmm import Status
from tests.problems.huber_example import huber
from tests.reference import assert_close, central_difference


def _data():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 5))
    b = A @ [2, -1, 0, 0, 0.5] + 0.3 * rng.standard_t(1.5, (6, 30))
    return A, b, np.array([0, 0.5, 3, 0, 0.1, 1]), np.array([1, 1, 0.5, 0.01, 0.1, 100])


def _clarabel(A, b, lam, delta):
    x = cp.Variable(A.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b, delta)) / 2 + lam * cp.norm1(x)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value, problem.value


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(np.float64, 1e-6), pytest.param(np.float32, 1e-3, marks=pytest.mark.slow)],
)
def test_a_batch_agrees_with_clarabel(dtype, tolerance):
    A, *rest = _data()
    solution = huber(*(part.astype(dtype) for part in (A, *rest))).check()
    assert solution.x.dtype == dtype
    for i, one in enumerate(zip(*rest, strict=True)):
        assert_close((solution.x[i], solution.objective[i]), _clarabel(A, *one), tolerance)


def test_bad_values_fail_alone():
    A, b, lam, delta = _data()
    b[0, 0], lam[1], delta[2] = np.nan, -1, 0
    status = huber(A, b, lam, delta).status
    assert status.tolist() == [Status.NON_FINITE, Status.INVALID, Status.INVALID, 0, 0, 0]


def test_the_derivative_in_all_the_data_agrees_with_differences_of_clarabel():
    A, *rest = _data()
    data = (A, *(part[2] for part in rest))
    rng = np.random.default_rng(1)
    direction = tuple(rng.standard_normal(part.shape) for part in data)
    _, found = jax.jit(lambda *pair: jax.jvp(lambda *d: huber(*d).x, *pair))(data, direction)
    assert_close(found, central_difference(_clarabel, data, direction, 1e-4)[0], 1e-4)
