"""Rows of weight 0 and offsets in b change neither a fit, its status nor its derivatives."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model

import jadmm
from jadmm import Status
from jadmm.driver import Argument
from jadmm.problems import row_weights, sparse
from tests.problems.regression_cases import clarabel
from tests.raw_tables import PROMISE

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

LAM, GROUPS = 3.0, [[0, 1], [2, 3], [4, 5]]
slow = pytest.mark.slow


def table(kind=float):
    rng = np.random.default_rng(0)
    A, noise = rng.standard_normal((60, 6)), rng.standard_normal(60)
    if kind is complex:
        A, noise = A + 1j * rng.standard_normal(A.shape), noise + 1j * rng.standard_normal(60)
    return A, A @ [2, -1, 0, 0, 0.5, 0] + 0.5 * noise


def fit(name, A, b, sample_weight, **keywords):
    keywords |= {"intercept": True, "sample_weight": sample_weight}
    if name == "least_absolute_deviations":
        return jadmm.least_absolute_deviations(A, b, **keywords)
    if name == "lasso_kept_sparse":
        with mock.patch.object(sparse, "suits", return_value=True):
            return jadmm.lasso(sp.csc_array(A), b, LAM, **keywords)
    groups = [GROUPS] if name == "group_lasso" else []
    return getattr(jadmm, name)(A, b, LAM, *groups, **keywords)


@pytest.mark.parametrize(
    ("dtype", "filler"), [("float32", 1e9), pytest.param("float64", 1e20, marks=slow)]
)
def test_a_filler_in_every_fourth_row_gives_the_fit_without_those_rows(dtype, filler):
    A, b = table()
    kept = np.arange(60) % 4 != 0
    x, intercept, objective = clarabel("lasso", A[kept], b[kept], LAM, intercept=True)
    for data in ((A, np.where(kept, b, filler)), (np.where(kept[:, None], A, filler), b)):
        solution = fit("lasso", *(part.astype(dtype) for part in data), kept).check()
        np.testing.assert_allclose(solution.x, x, atol=1e-4)
        np.testing.assert_allclose(solution.intercept, intercept, atol=1e-4)
        np.testing.assert_allclose(solution.objective, objective, rtol=PROMISE[dtype])


def test_nan_in_a_row_of_no_weight_is_still_not_finite():
    A, b = (part.astype("float32") for part in table())
    kept = np.arange(60) != 0
    for data in ((A, np.where(kept, b, np.nan)), (np.where(kept[:, None], A, np.nan), b)):
        assert fit("lasso", *data, kept).status == Status.NON_FINITE


@slow
@pytest.mark.parametrize(("level", "filler"), [(0, -9999), (1e5, 0)])
def test_a_large_sparse_lasso_that_is_mostly_filler(level, filler):
    rng = np.random.default_rng(0)
    A = sp.random_array((1500, 1500), density=0.01, rng=rng, dtype="f", format="csr")
    x = 3 * rng.standard_normal(1500) * (rng.random(1500) < 0.03)
    b = np.float32(A @ x + 0.5 * rng.standard_normal(1500) + level)
    kept = rng.random(1500) < 0.4
    assert sparse.suits(A)
    found = jadmm.lasso(A, np.where(kept, b, filler), 1.0, intercept=True, sample_weight=kept)
    A, b = A[kept].toarray().astype(float), b[kept].astype(float)
    best = linear_model.Lasso(1 / len(b), tol=1e-10, max_iter=100_000).fit(A, b)

    def objective(x, intercept):
        return np.sum((A @ x + float(intercept) - b) ** 2) / 2 + np.abs(x).sum()

    value = objective(np.asarray(found.check().x, float), found.intercept)
    assert value <= objective(best.coef_, best.intercept_) * (1 + PROMISE["float32"])


def _on_support(A, b, weights, x, groups):
    """The optimum near x by reweighted least squares, for groups that are not zero in x."""
    shares = weights / weights.sum()
    A, centred = A - shares @ A, b - shares @ b
    groups = [group for group in groups if x[group].any()]
    support = np.concatenate(groups)
    A, x = A[:, support], x.astype(A.dtype)
    for _ in range(200):
        norms = np.concatenate([[np.linalg.norm(x[group])] * len(group) for group in groups])
        normal = A.conj().T @ (weights[:, None] * A) + np.diag(LAM / norms)
        x[support] = np.linalg.solve(normal, A.conj().T @ (weights * centred))
    return x


@slow
@pytest.mark.parametrize(
    ("name", "kind", "level"), [("lasso", complex, 1e4), ("group_lasso", float, 1e6)]
)
def test_resamples_with_an_offset_have_the_fit_and_the_gradient_without_it(name, kind, level):
    A, b = table(kind)
    single = np.complex64 if kind is complex else np.float32
    A, b = A.astype(single), (b + level).astype(single)
    counts = np.random.default_rng(1).poisson(1, (200, 60)).astype("f")
    groups = GROUPS if name == "group_lasso" else [[j] for j in range(6)]
    direction = np.random.default_rng(2).standard_normal(60)

    def first_entries(shift):
        solution = fit(name, A, b + shift * direction.astype("f"), counts)
        return solution.x[:, 0].real, solution

    zero, one = np.float32(0), np.float32(1)
    _, slopes, solution = jax.device_get(jax.jvp(first_entries, (zero,), (one,), has_aux=True))
    # The nearest intercept of the dtype may itself cost more than the promise allows.
    assert np.isin(solution.status, [Status.CONVERGED, Status.STALLED]).all()
    assert solution.converged.mean() >= (1 if level < 1e5 else 0.75)
    A, b = A.astype(kind), b.astype(kind) - level

    def objective(weights, x, intercept):
        penalty = LAM * sum(np.linalg.norm(x[group]) for group in groups)
        return weights @ np.abs(A @ x + intercept - b) ** 2 / 2 + penalty

    for k, weights in enumerate(counts.astype(float)):
        x, _, best = clarabel(name, A, b, LAM, weights, True, groups=GROUPS)
        # x may make up for a part of the intercept's rounding.
        np.testing.assert_allclose(solution.x[k], x, atol=5e-3 + np.spacing(np.float32(level)) / 4)
        value = objective(weights, solution.x[k], kind(solution.intercept[k]) - level)
        assert value <= best * (1 + PROMISE["float32"]) or not solution.converged[k]
        step = 1e-5
        up, down = (
            _on_support(A, b + shift * direction, weights, solution.x[k], groups)[0].real
            for shift in (step, -step)
        )
        np.testing.assert_allclose(slopes[k], (up - down) / (2 * step), atol=5e-3)


@slow
@pytest.mark.parametrize(
    "name", ["lasso", "lasso_kept_sparse", "group_lasso", "least_absolute_deviations"]
)
def test_derivatives_ignore_a_filler_and_see_an_ordinary_row_of_no_weight(name):
    A, b = table()
    A[:, 0] += 5
    # Row 1 has the only zero of its column, and row 0 is filler.
    A[1, 0], A[0], b[0] = 0, 1e300, -1e300
    weights = np.r_[0, 0, np.random.default_rng(1).uniform(0.5, 2, 58)]

    def outputs(b, weights):
        solution = fit(name, A, b, weights, rtol=1e-20)
        residual = solution.z[1] if name == "least_absolute_deviations" else 0
        return jnp.sum(solution.x) + solution.intercept + solution.objective + residual

    by_b, by_weight = jax.grad(outputs, (0, 1))(b, weights)
    assert np.isfinite(by_b).all()
    assert by_b[0] == 0
    step, rows, at_start = 1e-6, np.eye(60), outputs(b, weights)
    for row in (1, 2):
        slope = (outputs(b, weights + step * rows[row]) - at_start) / step
        np.testing.assert_allclose(by_weight[row], slope, rtol=1e-3)
        slope = (outputs(b + step * rows[row], weights) - at_start) / step
        np.testing.assert_allclose(by_b[row], slope, rtol=1e-3, atol=1e-5)


@slow
def test_least_absolute_deviations_gives_the_residuals_of_rows_with_no_weight():
    A, b = table()
    b[0], weights = 1e6, np.arange(60) % 4 != 0
    solution = fit("least_absolute_deviations", A, b, weights).check()
    np.testing.assert_allclose(solution.z, A @ solution.x + solution.intercept - b, atol=1e-6)


def test_a_row_counts_if_any_instance_that_shares_the_matrix_weighs_it():
    weights = np.random.default_rng(0).poisson(0.3, (2, 3, 9)).astype(float)
    A = np.ones((2, 3, 9, 4))

    def counted(A, weights):
        return row_weights.counted_rows(Argument(A, 2), Argument(weights, 1)).value

    each, by_first = weights > 0, (weights > 0).any(1)
    np.testing.assert_array_equal(counted(A, weights), each)
    np.testing.assert_array_equal(counted(A[:, :1], weights), by_first[:, None])
    np.testing.assert_array_equal(counted(A[0], weights), each.any(0))
    np.testing.assert_array_equal(counted(A[0, 0], weights), by_first.any(0))
    np.testing.assert_array_equal(jax.vmap(jax.vmap(counted))(A, weights), each)
    shared = jax.vmap(jax.vmap(counted, (None, 0), None))
    np.testing.assert_array_equal(shared(A[:, 0], weights), by_first)
