"""Complex data, where |xᵢ| is the modulus."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from tests import contract
from tests import raw_tables as raw
from tests.problems.regression_cases import clarabel, solver, table
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SOLVERS = {name: solver(name) for name in ("lasso", "group_lasso")}
SOLVERS["basis_pursuit"] = lambda A, b, lam, **options: jadmm.basis_pursuit(A, b, **options)


def pursued(A, b):
    x = cp.Variable(A.shape[1], complex=True)
    return x, cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]).solve(cp.CLARABEL)


def test_the_lasso_shrinks_the_modulus_and_keeps_the_phase():
    solution = jadmm.lasso(np.eye(2, dtype="f"), np.complex64([3 + 4j, 0.5j]), 1.0).check()
    assert solution.x.dtype == np.complex64 and solution.objective.dtype == np.float32
    np.testing.assert_allclose(solution.x, [2.4 + 3.2j, 0], rtol=1e-3)
    np.testing.assert_allclose(solution.dual, [0.6 + 0.8j, 0.5j], atol=1e-3)
    assert solution.gap <= 1e-4 * solution.objective


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso", "group_lasso"])
def test_every_keyword_agrees_with_clarabel(name):
    A, b, w = table(0, kind=complex, count=3)
    keywords = {"weights": [1, 0, 2, 0.5, 1, 1, 3, 1], "l2": 0.3} if name == "lasso" else {}
    solution = SOLVERS[name](A, b, 20.0, intercept=True, sample_weight=w, **keywords).check()
    for i in range(3):
        x, intercept, objective = clarabel(name, A, b[i], 20.0, w[i], True, **keywords)
        np.testing.assert_allclose(solution.objective[i], objective, rtol=1e-6)
        assert_close((solution.x[i], solution.intercept[i]), (x, intercept), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_direction_finding_on_a_fine_grid(dtype):
    rng = np.random.default_rng(0)
    A = np.exp(1j * np.pi * np.outer(np.arange(12), np.linspace(-1, 1, 90, endpoint=False)))
    x = np.exp(7j * rng.random((8, 90))) * (rng.random((8, 90)).argsort() < 3)
    b = x @ A.T + 0.1 * rng.standard_normal((8, 24)).view(complex)
    solution = jadmm.lasso(A.astype(dtype), b.astype(dtype), 1.0).check()
    found = np.asarray(solution.x, complex)
    objective = (np.abs(found @ A.T - b) ** 2).sum(1) / 2 + np.abs(found).sum(1)
    best = [clarabel("lasso", A, one, 1.0)[2] for one in b[:3]]
    np.testing.assert_allclose(objective[:3], best, rtol=2e-4 if dtype == np.complex64 else 1e-7)


@pytest.mark.parametrize("dtype", [pytest.param(np.complex64, marks=pytest.mark.slow), complex])
def test_basis_pursuit_recovers_a_sparse_x_and_otherwise_agrees_with_clarabel(dtype):
    rng = np.random.default_rng(0)
    A = np.exp(-2j * np.pi * np.outer(rng.choice(48, 18, replace=False), np.arange(48)) / 48)
    x = rng.standard_normal((2, 96)).view(complex) * (np.arange(48) % [[17], [1]] == 0)
    b = x @ A.T
    solution = jadmm.basis_pursuit(A.astype(dtype), b.astype(dtype)).check()
    assert_close(solution.x[0], x[0], 1e-4)
    assert (solution.x[0] != 0).sum() == 3
    np.testing.assert_allclose(solution.objective[1], pursued(A, b[1])[1], rtol=1e-4)
    assert_close(np.asarray(solution.x) @ A.T, b, 1e-4)
    assert np.abs(np.asarray(solution.dual) @ A.conj()).max() < 1 + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_they_meet_the_contract_and_gradients_follow_jax_s_convention(name):
    A, (b, *_), _ = table(1, m=5 if name == "basis_pursuit" else 12, kind=complex)
    solve, data = SOLVERS[name], (A, b, np.asarray(3.0))
    contract.check_batch(solve, data, 1e-4)
    contract.check_nan_fails_alone(solve, data)
    contract.check_one_compilation(solve, data)
    contract.check_warm_start(solve, data, 1e-3)
    contract.check_history(solve, data)

    def loss(*data):
        solution = solve(*data, rtol=1e-20)
        return jnp.sum(jnp.sin(solution.x.real + 2 * solution.x.imag)) + solution.objective

    moves = table(2, m=len(A), kind=complex, count=1)
    moves = moves[0], moves[1][0], 1.0
    ends = [loss(*(v + t * d for v, d in zip(data, moves, strict=True))) for t in (1e-6, -1e-6)]
    slopes = jax.jit(jax.grad(loss, (0, 1, 2)))(*data)
    found = sum(np.sum(g * d).real for g, d in zip(slopes, moves, strict=True))
    np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-6, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso", "basis_pursuit"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_raw_tables_whose_columns_are_turned(name, dtype):
    # A quarter turn of a column turns its entry of x back, and rounds nothing.
    tables = [raw.table(seed, raw.TALL if name == "lasso" else raw.WIDE) for seed in range(14)]
    data = raw.instances(name, tables, np.dtype(dtype))
    turns = np.resize(np.complex64([1, 1j, -1, -1j]), data[0].shape[-1])
    solution = getattr(jadmm, name)(data[0] * turns, 1j * data[1], *data[2:])
    found = raw.verdicts(name, data, solution.replace(x=(np.asarray(solution.x) * turns).imag))
    assert set(found) == {"solved"}, found


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: jadmm.lasso(A, A[0], 1j), "lam must hold real numbers"),
        (lambda A: jadmm.lasso(A, A[0], 1, weights=A[0]), "weights must hold real numbers"),
        (lambda A: jadmm.lasso(A, A[0], 1, positive=True), "positive=True has no meaning"),
        (lambda A: jadmm.lasso(A.real, A[0], 1, positive=True), "positive=True has no meaning"),
        (lambda A: jadmm.sparse_logistic(A, A[0].real, 1), "A must hold real numbers"),
        (lambda A: jadmm.least_absolute_deviations(A.real, A[0]), "b must hold real numbers"),
    ],
)
def test_what_has_no_complex_meaning_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(1j * np.eye(2))
