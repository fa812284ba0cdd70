import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Status, closest_points, project_intersection, prox
from tests.reference import assert_close

dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
DIRECTION = np.array([0.6, 0.8])


def two_balls(distance):
    return prox.L2Ball(1.0), prox.L2Ball(2.0, distance * DIRECTION.astype(distance.dtype))


@dtypes
def test_two_balls_give_a_common_point_or_their_closest_pair(dtype):
    distances = np.array([0, 2.5, 2.99, 3.01, 5, 1000], dtype)
    x0 = np.array([7, -3], dtype)
    solution = jax.vmap(lambda d: closest_points(*two_balls(d), x0))(distances).check()
    assert_close(solution.x[:3], solution.z[:3], 2e-5)
    assert_close(solution.x[3:], np.stack([DIRECTION] * 3), 1e-3)
    np.testing.assert_allclose(solution.objective[3:], distances[3:] - 3, atol=1e-5, rtol=1e-6)


@dtypes
def test_an_empty_intersection_is_infeasible_and_a_thin_one_is_not(dtype):
    distances = np.array([2.5, 2.9, 2.99, 3.1, 5, 1000], dtype)
    v = np.array([7, -3], dtype)
    solution = jax.vmap(lambda d: project_intersection(two_balls(d), v))(distances)
    assert solution.status.tolist() == 3 * [Status.CONVERGED] + 3 * [Status.PRIMAL_INFEASIBLE]
    along = (distances[:3].astype(float) ** 2 - 3) / (2 * distances[:3])
    corner = np.outer(along, DIRECTION) + np.outer(np.sqrt(1 - along**2), [0.8, -0.6])
    assert_close(solution.x[:3], corner, 2e-3)


def test_lines_meet_at_the_origin_or_stay_parallel():
    def solve(normal, offset):
        C, D = prox.Affine([[0.0, 1.0]], [0.0]), prox.Affine(normal[None], offset[None])
        return closest_points(C, D, np.array([3.0, 1.0]))

    solution = jax.vmap(solve)(np.array([[0.05, 1], [0, 1]]), np.array([0.0, 2.0])).check()
    np.testing.assert_allclose(solution.x[0], 0, atol=1e-8)
    np.testing.assert_allclose(solution.objective, [0, 2], atol=1e-8)


def test_the_nearest_correlation_matrix_in_a_pytree_by_custom_projections():
    # The tridiagonal matrix of ones is not semidefinite. Its nearest correlation matrix is
    # singular and shares its symmetry, which leaves one unknown: b = 2a² − 1, 4a³ − a − 1 = 0.
    cone = prox.Custom(lambda v, _: {"X": prox.PSDCone().nearest(v["X"])})
    unit = prox.Custom(lambda v, _: {"X": jnp.where(np.eye(3) == 1, 1, v["X"])})
    v = {"X": np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1)}
    X = project_intersection([cone, unit], v).check().x["X"]
    a = np.roots([4, 0, -1, -1]).real.max()
    assert_close(X[0], np.array([1, a, 2 * a**2 - 1]), 1e-7)


@pytest.mark.slow
def test_derivatives_are_finite_with_a_repeated_set_and_with_many_common_points():
    plane, v = prox.Halfspace(DIRECTION, 0.0), np.array([2.0, 1.0])
    jacobian = jax.jit(jax.jacrev(lambda v: project_intersection([plane, plane], v).x))(v)
    assert_close(jacobian, np.eye(2) - np.outer(DIRECTION, DIRECTION), 1e-7)
    slope = jax.jit(jax.vmap(jax.grad(lambda d: closest_points(*two_balls(d), v).objective)))
    assert_close(slope(np.array([1.0, 2.5, 5.0])), np.array([0.0, 0, 1]), 1e-6)


def test_an_empty_set_is_invalid_and_wrong_arguments_are_named():
    box = prox.Box(0.0, 1.0)
    assert closest_points(box, prox.Box(1.0, 0.0), np.ones(2)).status == Status.INVALID
    with pytest.raises(TypeError, match="D must be a set"):
        closest_points(box, prox.L1(), np.ones(2))
    with pytest.raises(TypeError, match="sets must be a list"):
        project_intersection(box, np.ones(2))
    with pytest.raises(ValueError, match="at least one set"):
        project_intersection([], np.ones(2))
    with pytest.raises(ValueError, match="does not broadcast"):
        project_intersection([prox.Box(np.zeros(3), 1.0)], np.ones(2))
