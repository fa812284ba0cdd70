"""The problems that a CPU solves in sequential kernels, at extreme sizes and on spoilt data."""

import jax
import numpy as np
import pytest

import jadmm
from bench import qp_workloads
from jadmm import Status
from tests.reference import assert_close, lasso_gap

SOLVERS = {
    "lasso": lambda A, b, **options: jadmm.lasso(A, b, 0.01, **options),
    "basis_pursuit": jadmm.basis_pursuit,
    "qp": lambda A, b, **options: jadmm.qp(A.T @ A + np.eye(A.shape[1]), b @ A, A, 0, 1, **options),
    "total_variation": lambda A, b, **options: jadmm.total_variation(b, 0.1, **options),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("count", "m", "n"), [(0, 1, 1), (3, 1, 1), pytest.param(3, 9, 20, marks=pytest.mark.slow)]
)
def test_no_instance_one_entry_nan_and_one_step(name, count, m, n):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((m, n)), rng.standard_normal((count, m))
    b[1:2, 0] = np.nan
    wanted = [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED][:count]
    assert SOLVERS[name](A, b).status.tolist() == wanted
    cut = SOLVERS[name](A, b, max_iter=1)
    assert (cut.iterations <= 1).all()
    for found, at_the_end in zip(cut.status.tolist(), wanted, strict=True):
        assert found in (at_the_end, Status.MAX_ITER)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("batch", "m", "n", "l2", "share"),
    [
        ((40,), 900, 600, 0, 1e-3),  # Nearly every entry is nonzero.
        ((3,), 20, 1500, 5.0, 1e-3),  # A ridge takes the support far past the rank.
        ((), 30, 150_000, 0, 0.05),
        ((2,), 70_000, 70, 0, 0.01),
    ],
)
def test_large_lassos_and_their_derivatives(batch, m, n, l2, share):
    rng = np.random.default_rng(m)
    A, b = rng.standard_normal((m, n)), rng.standard_normal((*batch, m))
    lam = share * np.abs(b @ A).max()
    x = jadmm.lasso(A, b, lam, l2=l2).check().x
    assert lasso_gap(A, b, lam, x, l2=l2).max() < 1e-8

    first = np.asarray(x).reshape(-1, n)[0]
    on, kept = A[:, first != 0], first[first != 0]
    rate = np.linalg.solve(on.T @ on + l2 * np.eye(len(kept)), -np.sign(kept))
    slope = jax.jvp(lambda lam: jadmm.lasso(A, b, lam, l2=l2).x, (lam,), (1.0,))[1]
    assert_close(np.asarray(slope).reshape(-1, n)[0][first != 0], rate, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "n", "m"), [(3, 5, 3000), (2, 300, 200)])
def test_qps_with_very_many_rows_or_variables(count, n, m):
    problem = qp_workloads.random(count, n=n, m=m)
    solution = jadmm.qp(*problem).check()
    assert qp_workloads.errors(problem, solution.x, solution.dual, relative=True).max() < 1e-8


@pytest.mark.slow
def test_a_very_long_signal():
    y = np.repeat([0.0, 3.0], 500_000)
    assert_close(jadmm.total_variation(y, 5e4).check().x, np.repeat([0.1, 2.9], 500_000), 1e-9)
