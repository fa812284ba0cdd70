import jax
import numpy as np
import pytest

from jadmm import Status, graphical_lasso, toeplitz_covariance
from tests.problems.cases import batch, covariance, nearly_toeplitz
from tests.reference import assert_close


def test_graphical_lasso_meets_its_optimality_conditions_with_exact_zeros():
    S, lam = batch(covariance, 24)
    X = np.asarray(graphical_lasso(S, lam).check().x)
    assert (X.mT == X).all() and (X == 0).any() and np.linalg.eigvalsh(X).min() > 0
    pull = (np.linalg.inv(X) - S) / lam[:, None, None]
    assert np.abs(pull).max() < 1 + 1e-2
    assert_close(pull * (X != 0), np.sign(X) * (1 - np.eye(6)), 1e-2)


def test_graphical_lasso_at_the_ends_of_its_path_and_on_bad_data():
    S, lam = batch(covariance, 24)
    lam[:6] = 0, np.inf, -1, 0, 0.1, 0.1
    S[3] = 1
    S[4, 0], S[4, :, 0] = 0, 0
    S[5] = 2 - np.eye(6)
    solution = graphical_lasso(S, lam)
    assert solution.status[:6].tolist() == [0, 0, Status.INVALID] + 3 * [Status.DUAL_INFEASIBLE]
    assert_close(solution.x[0], np.linalg.inv(S[0]), 1e-4)
    assert_close(solution.x[1], np.diag(1 / np.diag(S[1])), 1e-4)


def test_graphical_lasso_cut_short_is_still_positive_definite():
    solution = graphical_lasso(*batch(covariance, 24), max_iter=1)
    assert (solution.iterations == 1).all()
    assert np.linalg.eigvalsh(solution.x).min() > 0


def test_toeplitz_covariance_is_feasible_and_leaves_a_feasible_matrix_alone():
    (M,) = batch(nearly_toeplitz, 24)
    M[0] = 0.5 ** np.abs(np.subtract.outer(range(6), range(6)))
    M[1], M[2], M[3] = -np.eye(6), 0, 1
    X = np.asarray(toeplitz_covariance(M).check().x)
    assert (X.mT == X).all() and (X[:, 1:, 1:] == X[:, :-1, :-1]).all()
    assert np.linalg.eigvalsh(X).min() > -1e-13
    assert_close(X[:4], np.stack([M[0], M[2], M[2], M[3]]), 1e-8)


@pytest.mark.slow
def test_the_gradient_of_the_toeplitz_distance_is_the_residual_in_float32():
    M = nearly_toeplitz(np.random.default_rng(0), 16)[0].astype(np.float32)

    def distance(M):
        solution = toeplitz_covariance(M)
        return solution.objective, solution.x

    gradient, X = jax.jit(jax.grad(distance, has_aux=True))(M)
    assert_close(gradient, M - X, 2e-2)


def test_a_matrix_that_is_not_square_is_named():
    with pytest.raises(ValueError, match="S must be square"):
        graphical_lasso(np.ones((5, 3)), 0.1)
    with pytest.raises(ValueError, match="M must have shape"):
        toeplitz_covariance(np.ones(3))
