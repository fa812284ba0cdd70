"""Problems that people compose for themselves, on data as it comes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from jax.tree_util import Partial
from sklearn import datasets

import jadmm
from jadmm import Status, prox
from tests import raw_tables
from tests.methods import composed
from tests.test_accelerators import faults

slow = pytest.mark.slow
DTYPES = [np.float32, pytest.param(np.float64, marks=slow)]


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("loss", composed.LOSSES)
def test_a_loss_of_a_raw_table_is_solved_or_says_that_it_is_not(loss, dtype):
    ordinary = []
    for shape in (raw_tables.TALL, raw_tables.WIDE):
        tables = [raw_tables.table(seed, shape) for seed in range(140)]
        found, _ = composed.verdicts(loss, tables, dtype)
        assert set(found) <= {"solved", "stalled", "max_iter"}
        ordinary += [
            end for t, end in zip(tables, found, strict=True) if t.kind in composed.ORDINARY
        ]
    assert ordinary.count("solved") >= 0.95 * len(ordinary)


def _claims(rows=2000):
    rng = np.random.default_rng(0)
    age, score = rng.uniform(18, 80, rows), rng.uniform(50, 150, rows)
    density, region = rng.lognormal(5, 1, rows), np.eye(27)[rng.integers(27, size=rows)]
    log_rate = -0.01 * age + 0.01 * score + 1e-4 * density + region @ rng.normal(0, 0.4, 27)
    table = np.c_[age, score, density, region, np.ones(rows)]
    return table, rng.poisson(np.exp(log_rate)).astype(float), np.r_[np.full(30, 2.0), 0]


@pytest.mark.parametrize("dtype", DTYPES)
def test_poisson_regression_on_ages_scores_and_dummies(dtype):
    data = [part.astype(dtype) for part in _claims()]
    solution = composed.solve("poisson", *data).check()
    best = composed.minimiser("poisson", *data)
    np.testing.assert_allclose(data[0] @ solution.x, (data[0] @ best).astype(float), atol=2e-3)
    assert solution.iterations <= 400


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "as_map",
    [
        pytest.param(lambda A: A, id="dense"),
        pytest.param(scipy.sparse.csr_array, id="sparse", marks=slow),
        pytest.param(lambda A: Partial(jnp.matmul, A), id="function", marks=slow),
    ],
)
def test_quantile_regression_by_the_conjugate_of_a_box_converges(as_map, dtype):
    rng, tau = np.random.default_rng(0), composed.QUANTILE
    A = rng.standard_normal((200, 5)).astype(dtype)
    b = (A @ np.arange(5) + rng.standard_normal(200)).astype(dtype)
    loss = prox.Conjugate(prox.Box(-tau, 1 - tau))
    x = jadmm.admm(prox.L1(0.1), loss, np.zeros(5, dtype), A=as_map(A), c=b).check().x
    best = composed.minimiser("quantile", A, b, 0.1)
    found, best = (composed.objective("quantile", A, b, 0.1, at) for at in (x, best))
    assert found == pytest.approx(best, rel=1e-4)


@slow
@pytest.mark.parametrize("loss", composed.LOSSES)
def test_derivatives_in_the_table_the_responses_and_the_penalty(loss):
    rng = np.random.default_rng(1)
    data = composed.posed(loss, raw_tables.table(0)._replace(level=0.7))
    moves = [part * rng.standard_normal(np.shape(part)) for part in data]
    probe = np.linalg.norm(data[0], axis=0) * rng.standard_normal(data[0].shape[1])

    def along(t):
        moved = (part + t * move for part, move in zip(data, moves, strict=True))
        return probe @ composed.solve(loss, *moved, rtol=1e-12).x

    expected = float(along(1e-6) - along(-1e-6)) / 2e-6
    assert abs(expected) > 1e-3
    assert jax.grad(along)(0.0) == pytest.approx(expected, rel=1e-4)
    assert jax.jacfwd(along)(0.0) == pytest.approx(expected, rel=1e-4)


@slow
def test_a_table_reports_in_its_own_units_and_warm_starts():
    A, b, weight = composed.posed("huber", raw_tables.table(0))
    early = composed.solve("huber", A, b, weight, max_iter=8)
    assert early.status == Status.MAX_ITER
    assert early.primal_residual == pytest.approx(np.linalg.norm(A @ early.x - b - early.z))
    solution = composed.solve("huber", A, b, weight, warm_start=early).check()
    np.testing.assert_allclose(solution.dual, np.clip(A @ solution.x - b, -1, 1), atol=1e-5)
    assert composed.solve("huber", A, b, weight, warm_start=solution).check().iterations <= 8
    assert composed.solve("huber", A, b, -weight).status == Status.INVALID
    assert composed.solve("huber", np.nan * A, b, weight).status == Status.NON_FINITE


@slow
def test_groups_of_a_raw_table_each_get_their_own_scale():
    X, labels = datasets.load_wine(return_X_y=True)
    A, Y, lams = np.c_[X, np.ones(len(X))], np.eye(3)[labels], np.array([5, 2, 1, 0.5, 0.1])
    loss = prox.Smooth(lambda Z: jnp.sum(jax.nn.logsumexp(Z, 1) - jnp.sum(np.float32(Y) * Z, 1)))

    def fit(lam):
        rows = prox.GroupL2(lam, np.arange(39).reshape(13, 3).tolist())
        return jadmm.admm(rows, loss, np.zeros((14, 3), np.float32), A=np.float32(A))

    W = cp.Variable((14, 3))
    misfit = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(Y, A @ W))
    for lam, x in zip(lams, jax.vmap(fit)(np.float32(lams)).check().x, strict=True):
        objective = misfit + lam * cp.sum(cp.norm(W[:13], axis=1))
        best = cp.Problem(cp.Minimize(objective), [cp.sum(W[13]) == 0]).solve(cp.CLARABEL)
        W.value = np.asarray(x, float)
        assert objective.value == pytest.approx(best, rel=1e-3)


@slow
def test_a_small_residual_at_many_kinks_does_not_pass_for_an_optimum():
    t, rng = np.linspace(0, 1, 150), np.random.default_rng(0)
    curves = np.float32(3 * t**2 + np.tanh(10 * (t - 0.4)) + rng.normal(0, 0.4, (8, 150)))

    def fit(y):
        g = prox.Separable((prox.Shifted(prox.Pinball(0.1), y), prox.NonNegative(), prox.L1(5.0)))
        return jadmm.admm(prox.Zero(), g, 0 * y, A=lambda x: (x, jnp.diff(x), jnp.diff(x, 2)))

    solution, v = jax.vmap(fit)(curves), cp.Variable(150)
    for y, x, status in zip(curves, solution.x, solution.status, strict=True):
        objective = cp.sum(cp.maximum(0.9 * (y - v), 0.1 * (v - y))) + 5 * cp.norm1(cp.diff(v, 2))
        best = cp.Problem(cp.Minimize(objective), [cp.diff(v) >= 0]).solve(cp.CLARABEL)
        v.value = np.asarray(x, float)
        assert status != Status.CONVERGED or objective.value == pytest.approx(best, rel=1e-3)


def test_a_list_of_terms_takes_a_map_that_returns_a_tuple():
    terms = prox.Separable([prox.L1(), prox.NonNegative()])
    near = prox.SquaredL2(1.0, np.array([3.0, -2.0]))
    solution = jadmm.admm(near, terms, np.zeros(2), A=lambda x: (x, x)).check()
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-6)


def _blurred():
    sharp = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((8, 8)))
    seen = scipy.ndimage.uniform_filter(sharp, 3, mode="wrap")
    return sharp, np.float32(seen + np.random.default_rng(1).normal(0, 0.02, sharp.shape))


def _blur(image):
    return sum(jnp.roll(image, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9


def _denoise(image, step):
    near = jnp.stack([jnp.roll(image, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    trust = jnp.exp(-(((near - image[None]) / 0.1) ** 2))
    return (trust * near).sum(0) / trust.sum(0)


@pytest.mark.parametrize(
    ("method", "misfit"),
    [
        (jadmm.admm, "LeastSquares"),
        pytest.param(jadmm.admm, "Smooth", marks=slow),
        pytest.param(jadmm.douglas_rachford, "LeastSquares", marks=slow),
    ],
)
def test_a_denoiser_is_not_driven_apart(method, misfit):
    sharp, seen = _blurred()
    f = prox.LeastSquares(_blur, seen)
    if misfit == "Smooth":
        f = prox.Smooth(lambda x: jnp.sum((_blur(x) - seen) ** 2) / 2)
    first, last = (method(f, prox.Custom(_denoise), seen, max_iter=steps) for steps in (1, 400))
    assert last.state.rho == first.state.rho
    assert np.linalg.norm(last.x - sharp) < np.linalg.norm(seen - sharp)


@slow
def test_a_true_prox_of_ones_own_still_has_its_step_adapted():
    def shrink(v, step):
        return v - jnp.clip(v, -step, step)

    A, b = np.random.default_rng(0).standard_normal((2, 8, 30))
    fit = prox.LeastSquares(A, 3 * b[:, 0])
    own, built_in = (jadmm.admm(fit, g, np.zeros(30)) for g in (prox.Custom(shrink), prox.L1()))
    np.testing.assert_allclose(own.check().x, built_in.check().x, atol=1e-6)
    assert own.state.rho != jadmm.admm(fit, prox.Custom(shrink), np.zeros(30), max_iter=1).state.rho


@pytest.mark.parametrize(
    "method",
    [
        jadmm.admm,
        pytest.param(jadmm.forward_backward, marks=slow),
        pytest.param(jadmm.douglas_rachford, marks=slow),
    ],
)
def test_least_squares_through_a_fourier_mask(method):
    rng = np.random.default_rng(0)
    kept, spikes = rng.permutation(32)[:12], np.eye(32)[[3, 17]].sum(0)
    F = np.fft.fft(np.eye(32))[kept]
    b = F @ spikes + 0.01 * rng.standard_normal(12)
    fit = prox.LeastSquares(lambda x: jnp.fft.fft(x)[kept], b)
    x = cp.Variable(32)
    cp.Problem(cp.Minimize(cp.sum_squares(F @ x - b) / 2 + cp.norm1(x))).solve(cp.CLARABEL)
    np.testing.assert_allclose(method(fit, prox.L1(), np.zeros(32)).check().x, x.value, atol=1e-5)


def test_least_squares_of_a_function_names_a_wrong_shape():
    with pytest.raises(ValueError, match="Give b the shape of A"):
        jadmm.admm(prox.LeastSquares(jnp.diff, np.ones(4)), prox.L1(), np.zeros(4))


def test_consensus_takes_a_smooth_loss_for_each_block_of_rows():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((4, 10, 3))

    def logistic(rows, x):
        return jnp.sum(jnp.logaddexp(0, -rows @ x))

    blocks = jax.vmap(lambda rows: prox.Smooth(Partial(logistic, rows)))(A)
    x, rows = (
        np.asarray(jadmm.consensus(blocks, prox.SquaredL2(), np.zeros(3)).check().x),
        A.reshape(-1, 3),
    )
    np.testing.assert_allclose(rows.T @ (1 / (1 + np.exp(rows @ x))), x, atol=1e-6)


def test_a_matrix_of_responses_is_pointed_to_the_multi_task_recipe():
    with pytest.raises(ValueError, match=r"pass b\.T.*multi-task lasso"):
        jadmm.group_lasso(np.ones((5, 2)), np.ones((5, 3)), 1.0, [[0], [1]])


@slow
@pytest.mark.parametrize("loss", composed.LOSSES)
def test_a_batch_of_fits_and_its_gradient_lower_for_a_tpu(loss):
    def total(A, b):
        return jax.vmap(lambda b: composed.solve(loss, A, b, 0.1).x)(b).sum()

    assert not faults(jax.grad(total, (0, 1)), "tpu", (12, 4), (3, 12))
