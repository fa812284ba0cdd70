"""The lasso on data as people have it, judged in more digits than it was solved in."""

import warnings

import jax
import numpy as np
import pytest
import scipy.optimize

import jadmm
from bench.lasso_survey import spectra
from jadmm.interop.sklearn import Lasso
from jadmm.problems.lasso.columns import Columns
from tests import raw_tables


def _judge(A, b, lam):
    data = [np.float32(part) for part in (A, b, lam)]
    return raw_tables.verdicts("lasso", data, jadmm.lasso(*data))


def test_six_rows_with_a_large_offset():
    t = np.arange(6)
    A = np.float32(1e4 + np.stack([t, t % 2, t % 3], 1))
    data = A, np.float32([1, -1, 2, 0, 3, -2]), np.float32(0.1)
    x = jadmm.lasso(*data).check().x
    assert raw_tables.objective("lasso", data, x) == pytest.approx(7.75398, rel=1e-3)


@pytest.mark.parametrize("offset", [100, 300, 5000])
def test_columns_that_share_an_offset(offset):
    rng = np.random.default_rng(offset)
    G = rng.standard_normal((20, 100, 5))
    b = G[..., 0] - G[..., 1] + 0.1 * rng.standard_normal((20, 100))
    assert set(_judge(G + offset, b, np.ones(20))) == {"solved"}


def test_non_negative_least_squares_on_smooth_spectra():
    A, b = (np.float32(part) for part in spectra(np.random.default_rng(0), 64))
    x = np.asarray(jadmm.lasso(A, b, 0, positive=True).check().x, float)
    A, b = A.astype(float), b.astype(float)
    best = np.array([scipy.optimize.nnls(A, row)[1] ** 2 for row in b])
    assert (((x @ A.T - b) ** 2).sum(1) <= best * (1 + 1e-3)).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_estimator_with_almost_no_penalty_on_wide_data(dtype):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((90, 180)).astype(dtype), rng.standard_normal(90).astype(dtype)
    with warnings.catch_warnings(action="ignore"):  # In float32 it may stall, at a good point.
        x = Lasso(1e-6, fit_intercept=False).fit(X, y).coef_
    data = X, y, np.float64(90e-6)
    assert raw_tables.objective("lasso", data, x) <= raw_tables.optimum("lasso", data) * (1 + 1e-3)


@pytest.mark.parametrize(("n", "kept"), [(30_000, True), (46_341, False)])
def test_no_gram_matrix_outgrows_its_indices(n, kept):

    A = jax.ShapeDtypeStruct((n, n), np.float32)
    assert (jax.eval_shape(lambda A: Columns.of(A, 10**6), A).gram is not None) == kept
