"""Masked arrays and sparse arrays that must be made dense, in every solver that takes data."""

import numpy as np
import pytest
import scipy.sparse as sp

import jadmm
from jadmm import inputs, prox

A = np.eye(3)
b = np.array([3.0, -0.5, 2.0])
SOLVERS = {
    "lasso": lambda A, b, **keywords: jadmm.lasso(A, b, 1.0, rho=1.0, **keywords),
    "group_lasso": lambda A, b, **keywords: jadmm.group_lasso(A, b, 1.0, [[0, 1]], **keywords),
    "sparse_logistic": lambda A, b, **keywords: jadmm.sparse_logistic(A, b, 1, rho=1, **keywords),
    "least_absolute_deviations": jadmm.least_absolute_deviations,
    "generalized_lasso": lambda A, b, **keywords: jadmm.generalized_lasso(A, b, 1, A, **keywords),
    "basis_pursuit": jadmm.basis_pursuit,
}
WEIGHTED = list(SOLVERS)[:4]


def with_a_mask(array):
    return np.ma.masked_equal(array, array.flat[0])


@pytest.mark.parametrize("name", SOLVERS)
def test_a_masked_table_is_refused(name):
    for data in ((with_a_mask(A), b), (A, with_a_mask(b)), (A, [b, with_a_mask(b)])):
        with pytest.raises(ValueError, match=r"masked array.*sample_weight"):
            SOLVERS[name](*data)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jadmm.lasso(A, b, 1.0, sample_weight=with_a_mask(b)),
        lambda: jadmm.total_variation(with_a_mask(b), 1.0),
        lambda: jadmm.graphical_lasso(with_a_mask(A), 1.0),
        lambda: jadmm.toeplitz_covariance(with_a_mask(A)),
        lambda: jadmm.qp(A, with_a_mask(b), A, -b * b, b * b),
        lambda: jadmm.conic(A, with_a_mask(b), A, b, jadmm.Cones(nonnegative=3)),
        lambda: jadmm.admm(prox.L1(), prox.L1(), with_a_mask(b)),
        lambda: prox.LeastSquares(A, with_a_mask(b)),
    ],
)
def test_other_masked_data_are_refused(call):
    with pytest.raises(ValueError, match=r"masked array.*sample_weight"):
        call()


def test_a_masked_array_that_hides_nothing_is_plain_data():
    found = inputs.as_array("b", np.ma.masked_invalid(b))
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, b)


class NeverDense(sp.csr_array):
    def toarray(self, *args, **keywords):
        raise AssertionError("The dense copy came before the checks.")


def never_dense(m, n):
    return NeverDense(sp.eye_array(m, n))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_sparse_matrix_whose_factor_would_be_huge_is_refused_before_it_is_copied(name):
    with pytest.raises(ValueError, match=r"A is sparse with shape \(20000, 25000\), too large"):
        SOLVERS[name](never_dense(20_000, 25_000), np.ones(20_000))


@pytest.mark.parametrize("name", SOLVERS)
def test_other_arguments_are_checked_before_a_sparse_matrix_is_copied(name):
    table = never_dense(30, 5)
    with pytest.raises(ValueError, match="29 entries"):
        SOLVERS[name](table, np.ones(29))
    with pytest.raises(ValueError, match="rtol"):
        SOLVERS[name](table, np.ones(30), rtol=-1)
    if name in WEIGHTED:
        with pytest.raises(ValueError, match="do not broadcast"):
            SOLVERS[name](table, np.ones((2, 30)), sample_weight=np.ones((3, 30)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jadmm.group_lasso(never_dense(3, 5), b, 1, [[5]]), r"groups\[0\]"),
        (lambda: jadmm.generalized_lasso(A, b, 1, never_dense(9, 4)), "D has 4 columns"),
        (lambda: jadmm.lasso(A, never_dense(9, 4), 1), "b has 4 entries"),
        (lambda: jadmm.graphical_lasso(never_dense(9, 4), 1), "must be square"),
        (lambda: jadmm.graphical_lasso(never_dense(20_000, 20_000), 1), "too large"),
    ],
)
def test_a_sparse_argument_is_checked_before_it_is_copied(call, message):
    with pytest.raises(ValueError, match=message):
        call()
