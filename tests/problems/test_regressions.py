"""Intercepts, row weights, and the weights and ridge of the other penalties."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jadmm
from jadmm import Status
from tests import contract
from tests import raw_tables as raw
from tests.problems.cases import covariance
from tests.problems.regression_cases import NAMES, clarabel, solver, table
from tests.raw_sweep import RESAMPLED
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

WEIGHTS = np.array([1, 0, 2, 0.5, 1, 1, 3, 1])
EXTRAS = {name: {"weights": WEIGHTS, "l2": 0.3} for name in ("lasso", "sparse_logistic")}
each = pytest.mark.parametrize("name", NAMES)


def assert_is_clarabels(name, solution, i, *data, tolerance=1e-3, **keywords):
    x, intercept, objective = clarabel(name, *data, **keywords)
    np.testing.assert_allclose(solution.objective[i], objective, rtol=tolerance**2 * 10)
    assert_close(solution.x[i], x, tolerance)
    if keywords.get("intercept"):
        np.testing.assert_allclose(solution.intercept[i], intercept, atol=30 * tolerance)


@each
def test_a_batch_of_row_weights_agrees_with_clarabel_and_bad_ones_fail_alone(name):
    A, b, w = table(0, count=7)
    w[3, 0], w[4], w[5, 1], w[6] = -1, 0, np.nan, 1e-6 * w[0]
    lam, b[6] = np.array([2.0] * 6 + [2e-6]), b[0]
    keywords = {"intercept": True} | EXTRAS.get(name, {})
    l2 = {"l2": 0.15 * lam} if "l2" in keywords else {}
    solution = solver(name)(A, b, lam, sample_weight=w, **keywords | l2)
    bad = [Status.INVALID, Status.INVALID, Status.NON_FINITE]
    assert solution.status.tolist() == [Status.CONVERGED] * 3 + bad + [Status.CONVERGED]
    assert np.isnan(solution.intercept[3:6]).all()
    for i in range(3):
        assert_is_clarabels(name, solution, i, A, b[i], 2.0, sample_weight=w[i], **keywords)
    assert_close(solution.x[6], solution.x[0], 1e-4)


@pytest.mark.slow
@each
@pytest.mark.parametrize("keyword", ["intercept", "sample_weight"])
def test_each_keyword_alone_with_a_shared_matrix(name, keyword):
    A, b, w = table(1)
    keywords = {keyword: True if keyword == "intercept" else w[0]}
    solution = solver(name)(A, b, 1.0, **keywords).check()
    assert (solution.intercept is None) == (keyword != "intercept")
    assert_is_clarabels(name, solution, 2, A, b[2], 1.0, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(90, 20), (30, 120)])
def test_a_path_for_each_fold(shape):
    A, b, _ = table(2, *shape)
    folds = np.arange(len(A)) % 3 != np.arange(3)[:, None]
    lam = np.geomspace(100, 0.3, 20)
    path = jadmm.lasso(A, b[0], lam, intercept=True, sample_weight=folds[:, None]).check()
    for k, j in ((0, 19), (2, 9)):
        assert_is_clarabels(
            "lasso", path, (k, j), A[folds[k]], b[0, folds[k]], lam[j], intercept=True
        )


@pytest.mark.slow
@each
def test_they_meet_the_contract(name):
    A, (b, *_), (w, *_) = table(3)

    def solve(A, w, lam, l2, shift, **options):
        extras = {"weights": WEIGHTS, "l2": l2} if name in EXTRAS else {}
        target = b if name == "sparse_logistic" else b + shift
        return solver(name)(A, target, lam, intercept=True, sample_weight=w, **extras, **options)

    def with_intercept(*data, **options):
        solution = solve(*data, **options)
        return solution.replace(
            x=(solution.x, solution.intercept),
            dual=None if name == "group_lasso" else solution.dual,
        )

    data = tuple(map(np.asarray, (A, w + 0.1, 2.0, 0.3, 0.1 * b)))
    contract.check_batch(solve, data, 1e-4)
    contract.check_nan_fails_alone(solve, data)
    contract.check_one_compilation(solve, data)
    contract.check_warm_start(solve, data, 1e-3)
    contract.check_history(solve, data)
    contract.check_derivatives(with_intercept, data, 1e-4, rtol=1e-20)


@pytest.mark.slow
def test_a_row_of_no_weight_has_a_derivative_in_that_weight():
    A, (b, *_), (w, *_) = table(4)
    row = np.eye(len(w))[np.argmin(w)]

    def intercept(t):
        return jadmm.lasso(
            A, b, 2.0, intercept=True, sample_weight=w + t * row, rtol=1e-20
        ).intercept

    slope = (intercept(1e-6) - intercept(0.0)) / 1e-6
    assert w.min() == 0
    np.testing.assert_allclose(jax.jit(jax.grad(intercept))(0.0), slope, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", RESAMPLED)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_raw_tables(name, dtype):
    tables = [raw.table(seed) for seed in range(3 * len(raw.KINDS))]
    found, _ = RESAMPLED[name](tables, np.dtype(dtype))
    unsolved = [(t.kind, v) for t, v in zip(tables, found, strict=True) if v != "solved"]
    assert unsolved == []


# A pool weighs the columns for the few instances in it, and a GPU's pool is allowed more bytes.
@pytest.mark.parametrize(("platform", "m"), [("cpu", 600), ("cuda", 2400)])
def test_resamples_hold_no_copies_of_the_matrix(platform, m):
    n, count = 60, 1024
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((m, n), (m,), (count, m)))
    solve = jax.jit(lambda A, b, w: jadmm.lasso(A, b, 1.0, intercept=True, sample_weight=w).x)
    with jadmm.tuning(platform=platform):
        memory = solve.lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < count * m * n * 4 / 4


@pytest.mark.slow
def test_one_class_has_no_best_intercept_and_a_ridge_bounds_separable_classes():
    A, y = np.array([[1.0], [2], [3], [4]]), np.array([[1, 1, 1, 1], [0, 0, 1, 1], [0, 0, 1, 1]])
    solution = jadmm.sparse_logistic(A, y, [1, 0, 0], l2=[0, 0, 1], intercept=True)
    assert solution.status.tolist() == [Status.DUAL_INFEASIBLE] * 2 + [Status.CONVERGED]
    np.testing.assert_allclose(solution.intercept[2], -2.5 * solution.x[2, 0], rtol=1e-6)


def test_the_graphical_lasso_takes_weights_that_may_be_zero_or_infinite():
    rng = np.random.default_rng(0)
    S, _ = covariance(rng)
    weights = rng.uniform(0.5, 2, (3, 6, 6))
    weights += weights.mT
    weights[1, [0, 1], [1, 0]], weights[1, [2, 4], [4, 2]], weights[2, 0, 3] = 0, np.inf, -1
    solution = jadmm.graphical_lasso(S, 0.05, weights=weights)
    assert solution.status.tolist() == [Status.CONVERGED] * 2 + [Status.INVALID]
    for found, w in zip(solution.x[:2], weights, strict=False):
        X = cp.Variable(S.shape, symmetric=True)
        penalty = cp.sum(
            cp.multiply(np.where(np.isinf(w) | np.eye(6, dtype=bool), 0, w), cp.abs(X))
        )
        held = [cp.multiply(np.isinf(w), X) == 0]
        cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X) + 0.05 * penalty), held).solve(
            cp.CLARABEL
        )
        assert_close(found, X.value, 1e-3)
    assert solution.x[1, 2, 4] == 0


@pytest.mark.slow
def test_the_graphical_lasso_has_derivatives_in_its_weights():
    rng = np.random.default_rng(0)
    data = covariance(rng)[0], rng.uniform(0.5, 2, (6, 6))
    contract.check_derivatives(
        lambda S, w, **options: jadmm.graphical_lasso(S, 0.1, weights=w, **options),
        data,
        1e-4,
        rtol=1e-20,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: jadmm.lasso(A, A[:, 0], 1, sample_weight=A[0]), "sample_weight has 2 entries"),
        (lambda A: jadmm.lasso(A, A[:, 0], 1, sample_weight=1j * A[:, 0]), "sample_weight must"),
        (lambda A: jadmm.lasso(A, A[:, 0], 1, intercept=1.0), "intercept must be True or False"),
        (lambda A: jadmm.sparse_logistic(A, A[:, 0], 1, weights=A[:, 0]), "one weight for each"),
        (lambda A: jadmm.graphical_lasso(A[:2], 1, weights=A[0]), "weights has shape"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((3, 2)))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [(float, "group_lasso"), (complex, "lasso")])
def test_a_wide_table_of_near_copies_is_solved_with_every_keyword(kind, name):
    rng = np.random.default_rng(3)
    m, n = 14, 75
    waves = np.exp(1j * np.outer(np.arange(m), np.linspace(0.2, 2, n)))
    A = (waves if kind is complex else waves.real) * rng.uniform(0.5, 2, n)
    b = A[:, [9, 40, 60]] @ rng.standard_normal((3, 4)) + 0.05 * rng.standard_normal((m, 4))
    order = rng.permutation(n)[:-1]
    groups = np.split(order, np.sort(rng.choice(np.arange(1, n - 1), 30, replace=False)))
    keywords = {"groups": groups} if name == "group_lasso" else {"l2": 1e-4}
    weights = rng.uniform(0.5, 2, len(keywords.get("groups", A.T)))
    keywords |= {"intercept": True, "weights": weights, "sample_weight": rng.uniform(0, 2, m)}
    solution = getattr(jadmm, name)(A, b.T, 0.02, **keywords).check()
    assert solution.iterations.max() < 400
    best = [clarabel(name, A, one, 0.02, **keywords)[2] for one in b.T]
    np.testing.assert_allclose(solution.objective, best, rtol=1e-5)
