import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm.problems.qp import qp
from tests.problems.qp_cases import COUNT, Q, family
from tests.reference import assert_close, central_difference

TIGHT = {"atol": 1e-11, "rtol": 0}


def outputs(*data):
    solution = qp(*data, **TIGHT)
    return solution.x, solution.z, solution.dual, solution.objective


@jax.jit
def slopes(data, direction):
    return jax.jvp(outputs, data, direction)[1]


@jax.jit
def jacobians(*data):
    """Those of x in all five arguments."""
    return jax.jacrev(lambda *data: qp(*data).x, range(5))(*data)


def four_rows(P, q, A, lower, upper):
    """The problem padded with empty rows, so that small cases share a compiled program."""
    A, extra = np.asarray(A, float), 4 - len(A)
    bounds = (np.r_[lower, [-np.inf] * extra], np.r_[upper, [np.inf] * extra])
    return np.asarray(P, float), np.asarray(q, float), np.pad(A, ((0, extra), (0, 0))), *bounds


@pytest.mark.parametrize(
    "kind", [{"ridge": 0.1}, {"ridge": 0.1, "equalities": 3}, {"rank": 2}, {"rank": 0}]
)
def test_every_output_agrees_with_differences_in_every_argument(kind):
    data, rng = family(**kind), np.random.default_rng(1)
    dP, dq, dA, dlower, dupper = (rng.standard_normal(array.shape) for array in data)
    # The move keeps a singular P convex and an equality an equality.
    direction = (dP @ data.P, dq, dA, dlower, np.where(data.lower == data.upper, dlower, dupper))
    assert_close(slopes(tuple(data), direction), central_difference(outputs, data, direction), 1e-5)


def test_an_infinite_bound_has_a_zero_derivative():
    found = jacobians(*four_rows(*Q._replace(upper=[np.inf, np.inf])))
    assert all(np.isfinite(jacobian).all() for jacobian in found)
    assert_close(found[1], np.diag([-1, 0]), 1e-9)
    assert not found[4].any()


def test_repeated_rows_keep_the_derivative_in_q_and_share_that_in_the_bounds():
    found = jacobians(Q.P, np.array([-2, -0.5]), np.tile(Q.A, (2, 1)), np.zeros(4), np.ones(4))
    assert all(np.isfinite(jacobian).all() for jacobian in found)
    assert_close(found[1], np.diag([0, -1]), 1e-9)
    assert_close(found[4][0, 0] + found[4][0, 2], 1, 1e-6)


@pytest.mark.parametrize(("curvature", "x", "slope"), [(0, (1, 0), 0), (2, (0.75, 0.25), -0.25)])
def test_on_the_simplex(curvature, x, slope):
    data = four_rows(curvature * Q.P, [1, 2], [[1, 1], [1, 0], [0, 1]], [1, 0, 0], [1, 1e20, 1e20])
    assert_close(qp(*data).x, np.array(x), 1e-8)
    assert_close(jacobians(*data)[1], slope * np.array([[1, -1], [-1, 1]]), 1e-8)


def test_an_answer_that_is_not_unique_has_finite_derivatives():
    data = four_rows(0 * Q.P, [1, 1], [[1, 1], [1, 0], [0, 1]], [1, 0, 0], [2, 1e20, 1e20])
    assert all(np.isfinite(jacobian).all() for jacobian in jacobians(*data))


@pytest.mark.parametrize(("level", "side"), [(1.0, 3), (-1.0, 4)])
def test_an_equality_gives_its_derivative_to_the_bound_that_presses(level, side):
    found = jacobians(*four_rows(Q.P, [0, 0], [[1, 1]], [level], [level]))
    assert_close(found[side][:, 0], np.full(2, 0.5), 1e-9)
    assert not found[7 - side].any()


@pytest.mark.slow
def test_second_derivatives_agree_with_differences_of_the_gradient():
    data, rng = tuple(family(ridge=0.1).take(0)), np.random.default_rng(2)
    direction = tuple(rng.standard_normal(array.shape) for array in data)
    loss = jax.grad(lambda *data: sum(jnp.sum(out**2) for out in outputs(*data)), range(5))
    bent = jax.jit(lambda *data: jax.jvp(loss, data, direction)[1])(*data)
    assert_close(bent, central_difference(jax.jit(loss), data, direction), 1e-5)


@pytest.mark.slow
def test_failed_instances_leave_the_gradient_of_shared_matrices_alone():
    batch = family(ridge=0.1)
    P, _, A, lower, upper = batch.take(0)

    @jax.jit
    def gradient(q, lower, kept):
        def loss(P, A):
            solution = qp(P, q, A, lower, upper)
            return jnp.sum(jnp.where(kept[:, None], solution.x, 0)), solution.status

        return jax.grad(loss, (0, 1), has_aux=True)(P, A)

    kept, lower = np.arange(COUNT) > 1, np.tile(lower, (COUNT, 1))
    wanted, _ = gradient(batch.q, lower, kept)
    batch.q[0, 0], lower[1, 0] = np.nan, 100
    found, status = gradient(batch.q, lower, kept)
    np.testing.assert_array_equal(status == 0, kept)
    assert_close(found, wanted, 1e-10)


@pytest.mark.slow
def test_float32_gradients_agree_with_float64():
    data = family(ridge=0.1)
    gradient = jax.jit(jax.grad(lambda *data: jnp.sum(qp(*data).x ** 2), range(5)))
    found = gradient(*data.astype(np.float32))
    assert all(leaf.dtype == np.float32 for leaf in found)
    assert_close(found, gradient(*data), 2e-3)


@pytest.mark.slow
def test_the_gradient_of_the_objective_in_q_alone_is_x():
    P, q, *rest = family(ridge=0.1)
    gradient = jax.grad(lambda q: qp(P[0], q, *(array[0] for array in rest)).objective.sum())(q)
    assert_close(gradient, qp(P[0], q, *(array[0] for array in rest)).x, 1e-8)
