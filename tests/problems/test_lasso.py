import chex
import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jadmm
from bench.lasso_workloads import TOLERANCE, WORKLOADS, relative_gap
from jadmm import Status, prox
from tests.reference import assert_close, lasso_gap, planted

EYE, B = np.eye(3), np.array([3.0, -0.5, -2.0])
ANSWER = np.array([2.0, 0.0, -1.0])
LAYOUTS = [
    pytest.param(50, 120, False, id="wide"),
    pytest.param(120, 60, False, id="tall"),
    pytest.param(50, 120, True, id="wide-private"),
    pytest.param(120, 60, True, id="tall-private", marks=pytest.mark.slow),
]


def test_float32_stays_float32_and_zero_is_exact():
    solution = jadmm.lasso(np.float32(EYE), np.float32(B), np.float64(1)).check()
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
    assert solution.x[1] == 0
    assert_close((solution.x, solution.z, solution.dual), (ANSWER, ANSWER, B - ANSWER), 1e-6)
    assert solution.objective == pytest.approx(4.125)


@pytest.mark.parametrize(
    ("weights", "expected"),
    [([0, 0, 0], B), ([1, 0, 1], [2, -0.5, -1]), ([np.inf, 0.25, 1], [0, -0.25, -1])],
)
def test_weights_may_be_zero_or_infinite(weights, expected):
    assert_close(jadmm.lasso(EYE, B, 1, weights=weights).check().x, np.array(expected), 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-10)])
def test_no_penalty_gives_least_squares_though_ill_conditioned(dtype, tolerance):
    A, b = np.array([[1, 1], [0, 0.01]], dtype), np.array([2, 0.01], dtype)
    assert_close(jadmm.lasso(A, b, 0).check().x, np.ones(2), tolerance)


@pytest.mark.parametrize(("b", "lam"), [(0 * B, 1), (0 * B, 0), (B, 3), (B, 50), (B, np.inf)])
def test_zero_answer_converges_at_once(b, lam):
    solution = jadmm.lasso(EYE, b, lam).check()
    assert not solution.x.any()
    assert solution.iterations == 0
    assert solution.objective == pytest.approx(b @ b / 2)


def test_new_values_and_tolerances_do_not_compile_again(caplog):
    jadmm.lasso(EYE, B, 1.0, rtol=1e-6, max_iter=100)
    with jax.log_compiles():
        for i, lam in enumerate([0, 2, np.float32(0.5), *np.linspace(0.1, 4, 197)]):
            x = np.asarray(jadmm.lasso(EYE, B, lam, rtol=1e-9 * (1 + i), max_iter=200 + i).x)
            assert_close(x, np.sign(B) * np.maximum(np.abs(B) - lam, 0), 1e-6)
    assert "Compiling" not in caplog.text


def test_bad_instances_fail_alone_and_at_once():
    b, lam = np.tile(B, (6, 1)), np.ones(6)
    clean = jadmm.lasso(EYE, b, lam)
    b[1, 0], b[2, 2], lam[3], lam[4] = np.nan, np.inf, -1, np.nan
    solution = jadmm.lasso(EYE, b, lam)
    bad = [Status.NON_FINITE, Status.NON_FINITE, Status.INVALID, Status.NON_FINITE]
    assert solution.status.tolist() == [Status.CONVERGED, *bad, Status.CONVERGED]
    assert np.isnan(solution.x[1:5]).all()
    assert not solution.iterations[1:5].any()
    np.testing.assert_array_equal(solution.x[::5], clean.x[::5])
    assert (jadmm.lasso(EYE * np.nan, b, lam).status == Status.NON_FINITE).all()


@pytest.mark.parametrize("count", [0, 1, 5])
def test_batches_around_the_pool_width(count):
    scales = 1 + np.arange(count)[:, None]
    with jadmm.tuning(pool_width=4):
        solution = jadmm.lasso(EYE, scales * B, scales[:, 0]).check()
    assert solution.status.shape == (count,)
    assert_close(solution.x, scales * ANSWER, 1e-9)


def test_awkward_containers_act_as_clean_arrays():
    frozen = EYE.copy()
    frozen.flags.writeable = False
    for A, b in [
        (EYE.astype(int).tolist(), [3, -0.5, -2]),
        (pd.DataFrame(EYE), pd.Series(B)),
        (pd.DataFrame(EYE).astype({0: "Int64", 1: bool}), tuple(B)),
        (frozen, np.repeat(B, 2)[::2]),
    ]:
        assert_close(jadmm.lasso(A, b, 1).x, ANSWER, 1e-9)
    assert_close(jadmm.lasso(np.eye(3, dtype=int), [6, -1, -4], 2).x, 2 * ANSWER, 1e-9)
    assert jadmm.lasso(np.float16(EYE), np.float16(B), 1).x.dtype == np.float32


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"b": np.ones((3, 7))}, ValueError, r"pass b\.T"),
        ({"A": np.ones(3)}, ValueError, "A must have shape"),
        ({"A": np.ones((3, 0))}, ValueError, "at least one row and one column"),
        ({"lam": 1j}, TypeError, "lam must hold real numbers"),
        ({"b": [[1, 2, 3], [1]]}, TypeError, "b must be a rectangular array"),
        ({"b": np.ones((4, 3)), "lam": np.ones(5)}, ValueError, r"b has \(4,\), lam has \(5,\)"),
        ({"lam": None}, TypeError, "lam must hold real numbers"),
        ({"weights": np.ones(4)}, ValueError, "weights has 4 entries"),
        ({"rho": 0}, ValueError, "rho must be in"),
        ({"relaxation": 2}, ValueError, "relaxation must be in"),
        ({"rtol": -1}, ValueError, "rtol must be in"),
        ({"max_iter": 1e4}, TypeError, "max_iter must be an integer"),
        ({"positive": "yes"}, TypeError, "positive must be True or False"),
        ({"warm_start": B}, TypeError, "warm_start must be a Solution"),
    ],
)
def test_mistakes_name_the_argument(changes, error, words):
    with pytest.raises(error, match=words):
        jadmm.lasso(**{"A": EYE, "b": B, "lam": 1, **changes})


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("m", "n", "private"), LAYOUTS)
def test_a_long_path_is_certified_whatever_the_units(m, n, private, dtype):
    rng = np.random.default_rng(0)
    A, b, _ = planted(1, m, n, 24, private)
    correlated = planted(2, m, n, 24, private, correlation=0.95)[:2]
    repeated = np.repeat(A[..., ::2], 2, axis=-1)
    with_zero_column = A * (np.arange(n) > 0)
    for matrix, targets in [
        (A, b),
        (A * 10 ** rng.uniform(-2.5, 2.5, n), b),
        (A, 1e-5 * b),
        (1e6 * A, 1e12 * b),
        correlated,
        (repeated, b),
        (with_zero_column, b),
    ]:
        lam_max = np.abs(np.einsum("...mn,...m->...n", matrix, targets)).max(-1)
        data = [v.astype(dtype) for v in (matrix, targets, lam_max * np.logspace(0, -3, 24))]
        solution = jadmm.lasso(*data).check()
        assert lasso_gap(*data, solution.x).max() <= TOLERANCE[dtype]


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", WORKLOADS)
def test_benchmark_workloads_are_certified(name, dtype):
    problem = WORKLOADS[name](40, seed=7).astype(dtype)
    assert relative_gap(problem, jadmm.lasso(*problem).check().x).max() <= TOLERANCE[dtype]


@pytest.mark.parametrize("positive", [False, True])
def test_weights_ridge_and_sign_agree_with_clarabel(positive):
    A, b, lam_max = planted(3, 20, 60, 4)
    weights = np.random.default_rng(3).uniform(0.2, 2, 60) * (np.arange(60) > 2)
    lam, l2 = lam_max * np.array([0.1, 0.01, 1e-4, 0]), np.array([0, 0.1, 1e-2, 1e-3])
    solution = jadmm.lasso(A, b, lam, weights=weights, l2=l2, positive=positive).check()
    for i in range(4):
        x = cp.Variable(60, nonneg=positive)
        loss = cp.sum_squares(A @ x - b[i]) / 2 + l2[i] / 2 * cp.sum_squares(x)
        problem = cp.Problem(cp.Minimize(loss + lam[i] * weights @ cp.abs(x)))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_close(solution.x[i], x.value, 1e-4)
        assert solution.objective[i] == pytest.approx(problem.value, rel=1e-7)
    assert_close(solution.dual, (b - solution.x @ A.T) @ A - l2[:, None] * solution.x, 1e-9)
    assert not positive or solution.x.min() == 0


def test_leading_axes_broadcast_and_vmap_agrees():
    A, _, _ = planted(4, 30, 45, 2, private=True)
    b = np.random.default_rng(4).standard_normal((5, 30))
    lam = np.array([0.3, 0.6, 1.2])
    grid = jadmm.lasso(A[:, None], b, lam[:, None, None]).check()
    assert grid.x.shape == (3, 2, 5, 45)
    assert lasso_gap(A[:, None], b, lam[:, None, None], grid.x).max() <= 1e-8
    mapped = jax.vmap(lambda b: jadmm.lasso(A[1], b, lam[2]))(b)
    assert_close(mapped.x, grid.x[2, 1], 1e-7)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_unreachable_tolerance_stalls_early_with_a_good_point(batch):
    A, b, lam_max = planted(5, 40, 70, 3)
    A, b = np.float32(A), np.float32(b if batch else b[0])
    solution = jadmm.lasso(A, b, 0.05 * lam_max, atol=0, rtol=1e-12)
    assert (solution.status == Status.STALLED).all()
    assert solution.iterations.max() < 500
    assert lasso_gap(A, b, 0.05 * lam_max, solution.x).max() < 1e-4


@pytest.mark.parametrize("batch", [(), (3,)])
def test_fixed_rho_gives_the_iterates_of_admm_and_resumes_them(batch):
    A, b, lam_max = planted(6, 40, 70, 3)
    A, lam = A / np.linalg.norm(A, axis=0), 0.01 * lam_max
    exact = {"rho": 2.0, "atol": 0, "rtol": 0}
    data = (A, b if batch else b[0], lam)
    first = jadmm.lasso(*data, max_iter=20, **exact)
    resumed = jadmm.lasso(*data, max_iter=20, warm_start=first, **exact)
    assert (resumed.iterations == 20).all()
    assert (resumed.status == Status.MAX_ITER).all()
    assert_close(resumed.x, jadmm.lasso(*data, max_iter=40, **exact).x, 1e-10)
    method = jadmm.methods.ADMM(prox.LeastSquares(A, b[0]), prox.L1(lam), rho=2.0, relaxation=1.8)
    state = jax.lax.fori_loop(0, 40, lambda _, state: method.step(state), method.init(0 * A[0]))
    assert_close(resumed.x.reshape(-1, 70)[0], state.z, 1e-10)


@pytest.mark.parametrize("private", [False, True])
def test_max_iter_is_exact_and_the_gap_is_that_of_the_returned_point(private):
    A, b, lam_max = planted(7, 50, 120, 24, private, correlation=0.99)
    lam = np.full(24, 1e-4 * lam_max)
    least = int(jadmm.lasso(A, b, lam).check().iterations.min())
    for max_iter in (0, 1, 8, 13, min(least - 2, 50)):
        solution = jadmm.lasso(A, b, lam, max_iter=max_iter)
        assert (solution.iterations == max_iter).all()
        assert (solution.status == Status.MAX_ITER).all()
        assert_close(solution.gap / solution.objective, lasso_gap(A, b, lam, solution.x), 1e-7)


def test_warm_start_saves_steps_and_recovers_from_a_failure():
    A, b, lam_max = planted(8, 50, 120, 24)
    lam = np.full(24, 0.05 * lam_max)
    cold = jadmm.lasso(A, b, lam)
    assert not jadmm.lasso(A, b, lam, warm_start=cold).check().iterations.any()
    near = jadmm.lasso(A, b, 0.99 * lam, warm_start=cold.state).check()
    share = 0.7 if jadmm.loop.platform() == "cpu" else 0.8  # An accelerator's polish is shorter.
    assert near.iterations.sum() < share * cold.iterations.sum()
    assert lasso_gap(A, b, 0.99 * lam, near.x).max() <= 1e-8
    failed = jadmm.lasso(A, b * np.nan, lam)
    assert_close(jadmm.lasso(A, b, lam, warm_start=failed).check().x, cold.x, 1e-6)


def test_a_hard_instance_changes_no_other():
    A, b, lam_max = planted(9, 50, 120, 24)
    lam = np.full(24, 0.2 * lam_max)
    easy = jadmm.lasso(A, b, lam)
    b[0], lam[0] = 1e8 * b[0], 1e3 * lam_max
    mixed = jadmm.lasso(A, b, lam).check()
    assert mixed.iterations[0] > 5 * easy.iterations.max()
    chex.assert_trees_all_equal(*((s.x[1:], s.iterations[1:]) for s in (easy, mixed)))


def test_history_ends_at_the_answer():
    A, b, lam_max = planted(10, 50, 120, 2)
    solution = jadmm.lasso(A, 1e3 * b, 10 * lam_max, history=True, max_iter=400).check()
    for i in range(2):
        history = jax.tree.map(lambda column, i=i: np.asarray(column[i]), solution.history)
        checks = np.count_nonzero(history.iterations >= 0)
        assert history.gap.shape == (50,)
        assert checks > 1
        assert np.isnan(history.objective[checks:]).all()
        assert history.iterations[checks - 1] == solution.iterations[i]
        assert history.gap[checks - 1] == solution.gap[i] < history.gap[0]


def test_memory_grows_with_the_batch_and_holds_one_shared_matrix():
    def temporary_bytes(count):
        shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(200, 500), (count, 200)])
        solve = jax.vmap(lambda A, b: jadmm.lasso(A, b, 0.1), (None, 0))
        return jax.jit(solve).lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    small, large = temporary_bytes(1000), temporary_bytes(10_000)
    assert large <= 12 * small
    assert large / 10_000 < 200 * 500 * 4 / 10


@pytest.mark.slow
def test_a_float32_gap_that_barely_passes_also_passes_in_float64():
    problem = WORKLOADS["tall"]().astype("float32")
    solution = jadmm.lasso(*problem, rtol=1e-3).check()
    assert relative_gap(problem, np.asarray(solution.x)).max() <= 1e-3
