"""Matrices that stay sparse."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jax_sparse

import jadmm
from jadmm import Status, prox
from jadmm.interop.sklearn import Lasso
from jadmm.problems.sparse import entry
from tests import contract
from tests import raw_tables as raw
from tests.problems.regression_cases import clarabel, solver
from tests.raw_sweep import HONEST
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
each = pytest.mark.parametrize("name", ["lasso", "sparse_logistic"])


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(entry, "_SMALL", 0)
    monkeypatch.setattr(entry, "_FILL", 0)


def planted(m, n, stored, count=1):
    rng = np.random.default_rng(0)
    places = rng.integers([[m], [n]], size=(2, stored), dtype=np.int32)
    A = sp.csr_array((rng.standard_normal(stored) + 0.5, tuple(places)), shape=(m, n))
    x = rng.standard_normal((count, n)) * (rng.random((count, n)) < min(m / n / 20, 0.3))
    return A, x @ A.T + 0.3 * rng.standard_normal((count, m)) + 0.5


def relative_gap(A, b, lam, x):
    r = b - A @ np.asarray(x, float)
    primal, s = r @ r / 2 + lam * np.abs(x).sum(dtype=float), min(1, lam / np.abs(A.T @ r).max())
    return 1 - (s * r @ b - s * s * r @ r / 2) / primal


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_matrix_too_large_to_be_dense_has_a_small_gap_and_bad_values_fail_alone(dtype):
    A, b = planted(20_000, 60_000, 100_000, 4)
    b[2, 0], lam = np.nan, np.abs(A.T @ b[0]).max() * np.array([0.3, 0.05, 1, -1])
    solution = jadmm.lasso(A.astype(dtype), b.astype(dtype), lam)
    assert solution.x.dtype == dtype
    assert solution.status.tolist() == [0, 0, Status.NON_FINITE, Status.INVALID]
    for i in range(2):
        assert relative_gap(A, b[i], lam[i], solution.x[i]) < (
            1e-4 if dtype == np.float32 else 1e-8
        )


@pytest.mark.slow
@each
def test_every_keyword_agrees_with_clarabel(name, never_dense):
    A, b = planted(120, 300, 1500, 3)
    A = sp.hstack([A, 1e4 + b[:1].T + np.cos(np.arange(120))[:, None]], format="coo")
    w = np.random.default_rng(1).poisson(1.5, b.shape)
    keywords = {"intercept": True, "weights": np.r_[0, np.linspace(0.5, 2, 300)]}
    keywords |= {"positive": True} if name == "lasso" else {}
    lam, l2 = [1.0, 0.2, 0.0], [0.0, 0.1, 1.0]
    solution = solver(name)(A, b, lam, l2=l2, sample_weight=w, **keywords).check()
    centred = A.toarray() - (means := A.mean(0))
    for i in range(3):
        x, c, objective = clarabel(name, centred, b[i], lam[i], w[i], l2=l2[i], **keywords)
        np.testing.assert_allclose(solution.objective[i], objective, rtol=1e-7)
        assert_close(A @ solution.x[i] + solution.intercept[i], A @ x + c - means @ x, 1e-3)


@pytest.mark.slow
def test_every_format_gives_the_same_answer(never_dense):
    A, (b,) = planted(30, 50, 300)
    expected = clarabel("lasso", A, b, 1.0, intercept=True)[0]
    coo, whole = A.tocoo(), jax_sparse.BCOO.from_scipy_sparse(A)
    halves = sp.coo_array((np.tile(coo.data / 2, 2), np.tile(coo.coords, 2)), shape=A.shape)
    formats = [A.tocsc(), A.tolil(), A.todok(), sp.csr_matrix(A), halves, whole]
    formats += [jax_sparse.BCSR.from_bcoo(whole), jax_sparse.CSR.fromdense(A.toarray())]
    for given in formats:
        assert_close(jadmm.lasso(given, b, 1.0, intercept=True).check().x, expected, 1e-4)
    padded = (0.5 * whole + 0.5 * whole).sum_duplicates(nse=2 * A.nnz)
    traced = jax.jit(lambda A: jadmm.lasso(A, b, 1.0, intercept=True))(padded)
    assert_close(traced.check().x, expected, 1e-4)


@pytest.mark.slow
@each
def test_they_meet_the_contract(name, never_dense):
    A, (b,) = planted(30, 20, 200)
    places = np.stack(A.tocoo().coords, 1)

    def solve(entries, lam, w, l2, shift, **options):
        matrix = jax_sparse.BCOO((entries, places), shape=A.shape)
        target = b + shift if name == "lasso" else b
        solution = solver(name)(
            matrix, target, lam, intercept=True, sample_weight=w, l2=l2, **options
        )
        return solution.replace(x=(solution.x, solution.intercept))

    data = tuple(map(np.asarray, (A.data, 0.7, np.linspace(0.5, 2, 30), 0.1, 0.1 * b)))
    contract.check_batch(solve, data, 1e-4)
    contract.check_nan_fails_alone(solve, data)
    contract.check_one_compilation(solve, data)
    contract.check_warm_start(solve, data, 1e-3)
    contract.check_history(solve, data)
    contract.check_derivatives(solve, data, 1e-4, rtol=1e-20)


@pytest.mark.slow
@each
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_raw_tables(name, dtype, never_dense):
    tables = [raw.table(seed) for seed in range(21)]
    data, places = raw.instances(name, tables, np.dtype(dtype)), np.argwhere(np.ones(raw.TALL))

    def solve(A, b, lam):
        matrix = jax_sparse.BCOO((A.ravel(), places), shape=A.shape)
        return getattr(jadmm, name)(matrix, b, lam, intercept=True)

    solution = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, *data))
    found = raw.verdicts(name, data, solution)
    assert set(found) <= HONEST, found
    unsolved = [t.kind for t, verdict in zip(tables, found, strict=True) if verdict != "solved"]
    # With a wild entry, float32 may not show the logistic loss's gap.
    excused = {"wild", "mixture"} if (name, dtype) == ("sparse_logistic", "float32") else set()
    assert set(unsolved) <= excused and len(unsolved) <= 3, unsolved


@pytest.mark.slow
def test_the_estimator_keeps_it_sparse():
    from sklearn import linear_model

    A, (b,) = planted(20_000, 60_000, 100_000)
    expected = linear_model.Lasso(2e-4, tol=1e-10).fit(A, b)
    model = Lasso(2e-4).fit(A, b)
    assert_close((model.coef_, model.intercept_), (expected.coef_, expected.intercept_), 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda A, b: jadmm.group_lasso(A, b, 1, [[0]]),
        jadmm.basis_pursuit,
        prox.LeastSquares,
        lambda A, b: jadmm.lasso(A, b, 1, rho=1.0),
        lambda A, b: jadmm.lasso(1j * A, b, 1),
        lambda A, b: jadmm.basis_pursuit(jax_sparse.BCOO.from_scipy_sparse(A), b),
    ],
)
def test_a_solver_that_must_make_it_dense_says_so(call):
    with pytest.raises(ValueError, match="too large to be made dense"):
        call(sp.eye_array(10**5, format="csr"), np.ones(10**5))
