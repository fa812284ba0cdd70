"""Instances that differ only in lam, against the optimality conditions in NumPy."""

import jax
import numpy as np
import pytest

import jadmm


def _data(m, n, *batch):
    rng = np.random.default_rng(m)
    A = np.cumsum(rng.standard_normal((*batch, m, n)), -1) * rng.lognormal(0, 1, n)
    return A, rng.standard_normal((*batch, m)), rng.permutation(np.logspace(2, -2, 24))


def _violation(A, b, l1, x, l2=0, positive=False):
    x = np.asarray(x)
    y = ((b - (A @ x[..., None])[..., 0])[..., None, :] @ A)[..., 0, :] - l2 * x
    pull = np.maximum(y if positive else np.abs(y), 0)
    return np.where(x == 0, pull - l1, np.abs(y - l1 * np.sign(x))).max(-1)


def _skip_unless_followed():
    if jadmm.loop.platform() != "cpu":
        pytest.skip("Only a CPU follows the path.")


@pytest.mark.parametrize(
    ("m", "n", "l2", "positive"), [(20, 60, 0, False), (50, 12, 0.3, False), (21, 60, 0, True)]
)
def test_one_pass_solves_every_lam(m, n, l2, positive):
    _skip_unless_followed()
    A, b, lam = _data(m, n)
    weights = np.r_[0, 0, np.linspace(0.5, 2, n - 2)]
    A[:, -1] = A[:, 2] * weights[-1] / weights[2]  # A tie between two copies of a column.
    sol = jadmm.lasso(A, b, lam, weights=weights, l2=l2, positive=positive).check()
    assert _violation(A, b, lam[:, None] * weights, sol.x, l2, positive).max() < 1e-8
    assert sol.iterations.max() <= 4  # Half of what it takes to fill the set once.


def test_folds_on_the_last_axis_and_bad_values_of_lam():
    A, b, lam = _data(15, 30, 3)
    lam[:4] = np.nan, -1, np.inf, 0
    sol = jadmm.lasso(A, b, lam[:, None], rtol=1e-10)
    assert sol.status[:2, 0].tolist() == [jadmm.Status.NON_FINITE, jadmm.Status.INVALID]
    assert sol.converged[2:].all()
    assert not sol.x[2].any()
    assert _violation(A, b, lam[3:, None, None], sol.x[3:]).max() < 1e-6


@pytest.mark.slow
def test_a_support_that_outgrows_the_path_and_its_derivative():
    A, b, lam = _data(6, 40)

    def size(lam):
        x = jadmm.lasso(A, b, lam, l2=5.0, rtol=1e-13).x
        return (x**2).sum(), x

    slope, x = jax.grad(size, has_aux=True)(lam)
    assert (x != 0).sum(-1).max() > 20
    assert _violation(A, b, lam[:, None], x, 5.0).max() < 1e-6
    for own, row, found in zip(lam, np.asarray(x), slope, strict=True):
        on, kept = A[:, row != 0], row[row != 0]
        rate = np.linalg.solve(on.T @ on + 5 * np.eye(len(kept)), -np.sign(kept))
        assert found == pytest.approx(2 * kept @ rate, rel=1e-6, abs=1e-12), own
