import functools

import jax
import numpy as np
import pytest

from jadmm import Status, loop, total_variation
from tests.problems.cases import clarabel, denoising, noisy_steps
from tests.reference import assert_close

STEP = np.repeat([0.0, 4.0], [2, 4])


def test_a_step_shrinks_by_lam_over_each_length_until_it_is_flat():
    solution = total_variation(STEP, [0, 1, 1e9, np.inf, -1, np.nan])
    wanted = [STEP, np.repeat([0.5, 3.75], [2, 4]), np.full(6, 8 / 3), np.full(6, 8 / 3)]
    assert solution.status.tolist() == [0, 0, 0, 0, Status.INVALID, Status.NON_FINITE]
    assert_close(solution.x[:4], np.stack(wanted), 1e-6)
    assert np.isnan(solution.x[4:]).all()
    assert np.flatnonzero(solution.z[1]).tolist() == [1]
    np.testing.assert_allclose(solution.objective[:4], [0, 3.625, 32 / 3, 32 / 3], 1e-7)


def test_the_derivative_averages_over_each_plateau():
    in_y, in_lam = jax.jit(jax.jacrev(lambda y, lam: total_variation(y, lam).x, (0, 1)))(STEP, 1.0)
    same = np.equal.outer(STEP, STEP)
    assert_close(in_y, same / same.sum(1), 1e-8)
    assert_close(in_lam, np.repeat([0.5, -0.25], [2, 4]), 1e-8)


def test_a_fixed_rho_resumes_exactly_and_a_tolerance_out_of_reach_stalls():
    y = noisy_steps(np.random.default_rng(0), (41,))[0].astype(np.float32)
    solve = functools.partial(total_variation, y, 0.5, rho=3.0, atol=0, rtol=1e-12)
    whole, half = solve(max_iter=14), solve(max_iter=7)
    assert (whole.status, whole.iterations) == (Status.MAX_ITER, 14)
    assert_close(solve(max_iter=7, warm_start=half).x, whole.x, 1e-6)
    assert solve().status == Status.STALLED
    assert solve().iterations < 1000


def test_a_run_that_is_cut_short_returns_its_progress_and_the_true_objective():
    y = np.random.default_rng(0).standard_normal((9, 7))

    def objective(x, lam):
        return ((x - y) ** 2).sum() / 2 + lam * sum(abs(np.diff(x, axis=k)).sum() for k in (0, 1))

    lams = [0.3, 1e12]
    solution = total_variation(y, lams, ndim=2, max_iter=8)
    for x, value, lam in zip(np.asarray(solution.x), solution.objective, lams, strict=True):
        assert value == pytest.approx(objective(x, lam))
        assert value < 0.9 * objective(y, lam)


def test_signals_are_solved_in_one_step_and_meet_their_optimality_conditions():
    if loop.platform() != "cpu":
        pytest.skip("Only a CPU solves a signal exactly.")
    rng = np.random.default_rng(0)
    noisy = (rng.standard_normal((6, 200)) * (rng.random((6, 200)) < 0.05)).cumsum(1)
    noisy += 0.3 * rng.standard_normal(noisy.shape)
    y = np.vstack([noisy, noisy.round(), np.linspace(0, 9, 200), np.arange(200) % 2])
    lam = np.array([[0.01], [0.5], [2], [50]])
    solution = total_variation(y, lam).check()
    assert solution.iterations.max() == 1
    x, lam = np.asarray(solution.x), lam[..., None]
    p, jumps = np.cumsum(x - y, -1) / lam, np.diff(x)
    assert abs(p).max() < 1 + 1e-9 and abs(p[..., -1]).max() < 1e-9
    assert abs(abs(jumps) - p[..., :-1] * jumps).max() < 1e-9


@pytest.mark.slow
def test_a_volume_agrees_with_clarabel():
    case = denoising((4, 3, 5), isotropic=True)
    data = case.data(np.random.default_rng(0))
    assert_close(case.solve(*data).check().x.ravel(), clarabel(case.model, *data)[0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("isotropic", [False, True])
def test_the_gradient_on_a_photograph_agrees_with_differences(isotropic):
    clean = pytest.importorskip("skimage.data").camera()[60:132, 170:242] / 255
    y = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)

    def loss(lam):
        solution = total_variation(y, lam, ndim=2, isotropic=isotropic)
        # The dual is not unique, and must not spoil the gradient.
        return ((solution.x - clean) ** 2).sum() + 1e-9 * (solution.dual**2).sum()

    both = jax.jit(jax.value_and_grad(loss))
    wanted = (both(0.1001)[0] - both(0.0999)[0]) / 2e-4
    np.testing.assert_allclose(both(0.1)[1], wanted, rtol=1e-2)


@pytest.mark.parametrize(
    ("y", "options", "error", "words"),
    [
        (STEP, {"ndim": 2}, ValueError, "y must have shape"),
        (STEP, {"ndim": 0}, ValueError, "ndim must be at least 1"),
        (STEP, {"ndim": 1.0}, TypeError, "ndim must be an integer"),
        (STEP, {"isotropic": 1}, TypeError, "isotropic must be"),
        (np.zeros((2, 0)), {}, ValueError, "at least one entry"),
        (np.zeros((3, 6)), {}, ValueError, "do not broadcast"),
    ],
)
def test_wrong_arguments_are_named(y, options, error, words):
    with pytest.raises(error, match=words):
        total_variation(y, [1, 2], **options)
