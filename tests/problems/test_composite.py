"""The problems of the form loss(Ax) + g(Dx − offset), on their own hard cases."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jadmm
from jadmm import Status
from jadmm.methods.base import systems as newton
from tests.problems.cases import CASES, batch, clarabel, generalized_model
from tests.reference import assert_close


def instances(name):
    return [part.copy() for part in batch(CASES[name].data, 24)]


@pytest.mark.parametrize("name", ["group_lasso", "generalized_lasso", "sparse_logistic"])
def test_a_bad_lam_fails_alone_and_a_huge_one_gives_zero(name):
    data = instances(name)
    data[2][:5] = -1, np.nan, 1e9, np.inf, 0
    solution = CASES[name].solve(*data)
    assert solution.status[:4].tolist() == [Status.INVALID, Status.NON_FINITE, 0, 0]
    assert solution.converged[5:].all() and np.isnan(solution.x[:2]).all()
    assert not solution.z[2:4].any()
    assert np.abs(solution.x[2:4, :11]).max() < 1e-12
    if name != "sparse_logistic":
        assert solution.converged[4]
        assert_close(solution.x[4], np.linalg.lstsq(data[0][4], data[1][4])[0], 1e-8)


def test_overlapping_groups_drop_whole_groups_exactly():
    solution = CASES["overlapping_groups"].solve(*instances("overlapping_groups"))
    dropped = ~np.asarray(solution.z).reshape(24, 5, 4).any(-1)
    assert dropped.any() and not dropped.all()
    for i, group in np.argwhere(dropped):
        assert not np.asarray(solution.x)[i, 2 * group : 2 * group + 4].any()


@pytest.mark.slow
def test_group_weights_broadcast_and_have_derivatives():
    b, groups = np.array([3.0, 4, 1, 1, 2]), [[0, 1], [2, 3], [4]]

    def solve(weights):
        x = jadmm.group_lasso(np.eye(5), b, 1, groups, weights=weights).x
        return x[:, 0].sum(), x

    weights = np.array([[1, 2, 0], [2.5, np.inf, 1]])
    gradient, x = jax.jit(jax.grad(solve, has_aux=True))(weights)
    assert_close(x, np.array([[2.4, 3.2, 0, 0, 2], [1.5, 2, 0, 0, 1]]), 1e-7)
    assert_close(gradient, np.array([[-0.6, 0, 0]] * 2), 1e-7)


def test_logistic_labels_and_separable_classes():
    A, y, lam = instances("sparse_logistic")
    clean = jadmm.sparse_logistic(A, y, lam)
    y = (y + 1) / 2
    y[0, 0], y[1], lam[1] = 2, np.sign(A[1, :, 0]), 0
    solution = jadmm.sparse_logistic(A, y, lam)
    assert solution.status[:2].tolist() == [Status.INVALID, Status.DUAL_INFEASIBLE]
    assert_close(solution.x[2:], clean.x[2:], 1e-7)


def test_basis_pursuit_recovers_sparse_vectors_and_refuses_an_inconsistent_system():
    A, b = instances("basis_pursuit")
    sparse = np.eye(24)[3] * 2
    A[:2, 1] = A[:2, 0]
    b[:3], b[3] = A[:3] @ sparse, 0
    b[0, 1] += 1e-6
    solution = jadmm.basis_pursuit(A, b)
    assert solution.status.tolist() == [Status.PRIMAL_INFEASIBLE] + 23 * [0]
    assert_close(solution.x[1:4], np.stack([sparse, sparse, 0 * sparse]), 1e-8)
    assert np.count_nonzero(solution.x[2]) == 1
    # The multiplier proves that each answer is optimal.
    assert np.abs(np.einsum("kmn,km->kn", A, solution.dual)[1:]).max() < 1 + 1e-7
    assert_close(-(b * solution.dual).sum(1)[1:], solution.objective[1:], 1e-7)


@pytest.mark.parametrize("dtype", [pytest.param(np.float32, marks=pytest.mark.slow), np.float64])
def test_basis_pursuit_jumps_to_a_sparse_answer(dtype):
    A, _ = instances("basis_pursuit")
    rng = np.random.default_rng(0)
    sparse = np.eye(24)[rng.permutation(24)] * rng.uniform(1, 2, 24)[None]
    b = np.einsum("kmn,kn->km", A, sparse)
    solution = jadmm.basis_pursuit(A.astype(dtype), b.astype(dtype)).check()
    assert np.median(solution.iterations) <= 32
    assert np.array_equal(solution.x != 0, sparse != 0)
    assert_close(solution.x, sparse, 100 * np.finfo(dtype).eps)


def test_deviations_ignore_wild_outliers_and_repeated_columns():
    A, b = instances("least_absolute_deviations")
    x = np.arange(5.0)
    A[2, :, 4] = A[2, :, 3]
    b[:3], b[3] = A[:3] @ x, 0
    b[1:3, :2] += 1e9
    solution = jadmm.least_absolute_deviations(A, b).check()
    assert_close(solution.x[:2], np.stack([x, x]), 1e-7)
    assert_close(A[2] @ solution.x[2], A[2] @ x, 1e-7)
    assert not solution.x[3].any()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_derivatives_are_least_squares_where_the_dual_is_not_unique(dtype):
    rng = np.random.default_rng(0)
    A, support = rng.standard_normal((20, 40)).astype(dtype), np.arange(40) < 3

    def pursue(b):
        solution = jadmm.basis_pursuit(A, b)
        return solution.x, solution.dual

    in_x, in_dual = jax.jit(jax.jacrev(pursue))(A @ support.astype(dtype))
    assert np.isfinite(in_dual).all()
    assert_close(A[:, :3].T @ A @ in_x @ A[:, :3], A[:, :3].T @ A[:, :3], 1e-3)


@pytest.mark.slow
def test_trend_filtering_on_a_path_of_lam_in_float32():
    t = np.linspace(0, 1, 60)
    b = 5 * np.abs(t - 0.4) + 0.2 * np.random.default_rng(0).standard_normal(60)
    A, D, lams = np.eye(60), np.diff(np.eye(60), 2, axis=0), [0.1, 10, 1000]
    solution = jadmm.generalized_lasso(A.astype("f"), b.astype("f"), lams, D.astype("f")).check()
    for x, lam in zip(solution.x, lams, strict=True):
        assert_close(x, clarabel(generalized_model, A, b, lam, D)[0], 2e-3)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda A, b: jadmm.group_lasso(A, b, 1, [0, 0, 1]), TypeError, "list of index lists"),
        (lambda A, b: jadmm.group_lasso(A, b, 1, [[0, 3]]), ValueError, "has 3 columns"),
        (lambda A, b: jadmm.group_lasso(A, b, 1, [[0, 0]]), ValueError, "distinct"),
        (lambda A, b: jadmm.group_lasso(A, b, 1, [[0], []]), ValueError, "empty"),
        (lambda A, b: jadmm.group_lasso(A, b, 1, [[0]], weights=[1, 2]), ValueError, "weights"),
        (lambda A, b: jadmm.generalized_lasso(A, b, 1, A.T), ValueError, "D has 4 columns"),
        (lambda A, b: jadmm.basis_pursuit(A, np.ones((4, 2))), ValueError, "pass b.T"),
        (lambda A, b: jadmm.sparse_logistic(A, b[:2], 1), ValueError, "y has 2 entries"),
        (lambda A, b: jadmm.least_absolute_deviations(A[:, :0], b), ValueError, "one column"),
        (lambda A, b: jadmm.basis_pursuit(A, b, warm_start=b), TypeError, "warm_start"),
    ],
)
def test_wrong_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(np.ones((4, 3)), np.ones(4))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "rescue_size"), [(161, 5000), (67, 8)])
def test_large_newton_systems_by_conjugate_gradients_or_their_rescue(monkeypatch, n, rescue_size):
    # Each n is used nowhere else, so these limits reach no other test through a compiled program.
    monkeypatch.setattr(newton, "DIRECT_SIZE", 64)
    monkeypatch.setattr(newton, "FACTOR_SIZE", rescue_size)
    y, D = np.cumsum(np.random.default_rng(0).standard_normal(n)), np.diff(np.eye(n), 2, axis=0)
    solution = jadmm.generalized_lasso(np.eye(n), y, 50.0, D, max_iter=600).check()
    x = cp.Variable(n)
    cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(D @ x))).solve(cp.CLARABEL)
    assert solution.iterations > 96
    assert_close(solution.x, x.value, 1e-4)
