"""Statuses are truthful in any units, at degenerate solutions, and when there is no solution."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Status, prox
from tests.methods.cases import DATA, N, P, lasso_by, names, reference, smooth, stacked
from tests.reference import assert_close

b, A, C, lam = DATA


def _opaque(A, b):
    return prox.Custom(prox.LeastSquares(A, b).prepare().prox)


def _direct(name, f=prox.LeastSquares):
    return lambda A, b, lam, x0: getattr(jadmm, name)(f(A, b), prox.L1(lam), x0)


def _through_the_map(name):
    def solve(A, b, lam, x0):
        return getattr(jadmm, name)(prox.L1(lam), prox.SquaredL2(1.0, b), x0, A=A)

    return solve


LASSOS = {
    "admm": _direct("admm"),
    "admm opaque": _direct("admm", _opaque),
    "admm smooth": _direct("admm", smooth),
    "admm linearised": _through_the_map("admm"),
    "douglas_rachford": _direct("douglas_rachford"),
    "douglas_rachford opaque": _direct("douglas_rachford", _opaque),
    "peaceman_rachford": _direct("peaceman_rachford"),
    "forward_backward": _direct("forward_backward"),
    "forward_backward smooth": _direct("forward_backward", smooth),
    "augmented_lagrangian": _through_the_map("augmented_lagrangian"),
    "dual_proximal_gradient": _direct("dual_proximal_gradient"),
    "consensus": _direct("consensus", stacked),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", names(LASSOS, quick=["admm opaque"]))
def test_zero_x_or_zero_y_converges_from_afar_in_any_units(name, dtype):
    solve = jax.jit(LASSOS[name])
    problems = [
        (b, lam**2, reference("admm x = z")[0]),
        (b, 2 * np.abs(A.T @ b).max(), np.zeros(N)),
        (b, 0, np.linalg.lstsq(A, b)[0]),
        (0 * b, 0, np.zeros(N)),
    ]
    for (rhs, weight, x), s, t in itertools.product(problems, [1e-3, 1, 1e3], [1e-3, 1, 1e3]):
        solution = solve(dtype(s * A), dtype(t * rhs), dtype(s * t * weight), dtype(b[:N]))
        assert solution.converged, (weight, s, t, solution)
        np.testing.assert_allclose(solution.x * s / t, x, rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", ["admm", "douglas_rachford"])
class TestHardCases:
    def test_float32_stays_float32_and_zeros_are_exact(self, name):
        f = prox.LeastSquares(np.eye(3, dtype=np.float32), np.float32([3, -0.5, -2]))
        solution = getattr(jadmm, name)(f, prox.L1(1.0), np.zeros(3, np.float32)).check()
        assert solution.x.dtype == solution.objective.dtype == np.float32 and solution.x[1] == 0
        assert_close((solution.x, solution.dual), (np.r_[2, 0, -1], np.r_[1, -0.5, -1]), 1e-4)

    def test_lists_zero_weights_and_large_weights(self, name):
        f = prox.LeastSquares([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [3, -0.5, -2])
        for weights, x in [(0, [3, -0.5, -2]), ([1, 0, 1], [2, -0.5, -1]), (3, [0, 0, 0])]:
            g = prox.L1(np.broadcast_to(weights, 3))
            assert_close(getattr(jadmm, name)(f, g, [0, 0, 0]).check().x, np.array(x), 1e-7)

    def test_an_ill_conditioned_fit_with_no_penalty(self, name):
        f = prox.LeastSquares([[1, 1], [0, 0.01]], [2, 0.01])
        assert_close(getattr(jadmm, name)(f, prox.L1(0.0), [0, 0]).check().x, np.ones(2), 1e-6)

    @pytest.mark.slow
    @pytest.mark.parametrize("count", [0, 1, 5])
    def test_bad_values_fail_alone_in_a_batch_of_any_size(self, name, count):
        rhs = np.stack([b, b, b, b + np.inf, b * np.nan])[:count]
        weights = np.array([1, 1, -1, 1, 1])[:count] * lam**2
        with jadmm.tuning(pool_width=4):
            solution = jax.vmap(LASSOS[name], (None, 0, 0, None))(A, rhs, weights, np.zeros(N))
        wanted = [Status.CONVERGED] * 2 + [Status.INVALID] + [Status.NON_FINITE] * 2
        assert solution.status.tolist() == wanted[:count] and solution.x.shape == (count, N)
        assert np.isnan(solution.x[2:]).all()
        assert np.abs(solution.x[:2] - reference("admm x = z")[0][None]).max(initial=0) < 1e-6

    def test_an_unreachable_tolerance_stalls_at_a_good_point(self, name):
        data = [np.float32(part) for part in DATA]
        solution = lasso_by(name).solve(*data, atol=0, rtol=1e-12)
        assert solution.status == Status.STALLED and solution.iterations < 1000
        assert_close(solution.x, reference("admm x = z")[0], 1e-5)

    @pytest.mark.slow
    def test_a_resumed_run_repeats_the_iterates(self, name):
        def run(steps, **options):
            return lasso_by(name).solve(*DATA, rho=0.1, max_iter=steps, **options)

        whole, resumed = run(40), run(20, warm_start=run(20))
        assert (whole.status, whole.iterations, resumed.iterations) == (Status.MAX_ITER, 40, 20)
        assert_close(resumed.state, whole.state, 1e-13)

    @pytest.mark.slow
    def test_a_rho_that_freezes_the_iterates_is_not_convergence(self, name):
        f = prox.LeastSquares(np.float32(A), np.float32(b))
        solution = getattr(jadmm, name)(f, prox.L1(), np.ones(N, np.float32), rho=1e12)
        assert solution.status == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("name", ["admm", "douglas_rachford", "proximal_point"])
def test_a_rank_deficient_fit_does_not_drift(name):
    twice = np.float32(np.hstack([A, A]))
    f, x0 = prox.LeastSquares(twice, np.float32(b)), np.zeros(2 * N, np.float32)
    arguments = (f, x0) if name == "proximal_point" else (f, prox.Box(-9.0, 9.0), x0)
    assert_close(getattr(jadmm, name)(*arguments).check().x, np.linalg.pinv(twice) @ b, 1e-2)


def test_a_linearised_update_does_not_stop_at_the_first_feasible_point():
    # With g a point, z never moves, so the textbook dual residual is 0 from the start.
    solution = jadmm.admm(prox.L1(), prox.Point(b[:P]), np.zeros(N), A=C, rho=5.0, rtol=1e-4)
    assert_close(solution.check().x, reference("admm linearised")[0], 1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", names(["admm", "douglas_rachford"], quick=["admm"]))
def test_sets_that_do_not_meet_give_their_closest_pair(name, dtype):
    for unit in map(dtype, (1, 1e3, 1e-3)):
        box, ball = prox.Box(-unit, unit), prox.L2Ball(unit, unit * dtype([4, 5, 0]))
        solution = getattr(jadmm, name)(box, ball, np.ones(3, dtype))
        assert solution.status == Status.PRIMAL_INFEASIBLE
        in_box = solution.state.x if name == "admm" else solution.state.x_f
        assert_close((in_box / unit, solution.x / unit), (np.r_[1, 1, 0], np.r_[3.4, 4.2, 0]), 1e-2)


def _near(b):
    return prox.SquaredL2(1.0, b[:N])


INCONSISTENT = {
    "admm": lambda A, b, x0: jadmm.admm(_near(b), prox.Point(b), x0, A=A),
    "admm linearised": lambda A, b, x0: jadmm.admm(prox.L1(), prox.Point(b), x0, A=A),
    "admm two maps": lambda A, b, x0: jadmm.admm(_near(b), prox.L1(), x0, A=A, B=A[:, :2], c=b),
    "admm anderson": lambda A, b, x0: jadmm.admm(_near(b), prox.Point(b), x0, A=A, anderson=True),
    "admm cones": lambda A, b, x0: jadmm.admm(
        prox.NonNegative(), prox.NonNegative(), x0, B=1.0, c=b[:N]
    ),
    "augmented_lagrangian": lambda A, b, x0: jadmm.augmented_lagrangian(
        _near(b), prox.Point(b), x0, A=A
    ),
    "dual_ascent": lambda A, b, x0: jadmm.dual_ascent(_near(b), x0, A=A, b=b),
    "dual_proximal_gradient": lambda A, b, x0: jadmm.dual_proximal_gradient(
        prox.SquaredL2(), prox.Point(b), x0, A=A
    ),
    "consensus": lambda A, b, x0: jadmm.consensus(
        [prox.L2Ball(abs(b[0]) / 9, b[:N]), prox.Box(0.0, np.inf)], prox.L1(), x0
    ),
    "sharing": lambda A, b, x0: jadmm.sharing(
        prox.NonNegative(), prox.Point(b[:N]), jnp.stack([x0, x0])
    ),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", names(INCONSISTENT, quick=["admm"]))
def test_a_constraint_with_no_solution_is_infeasible(name, dtype):
    solve = jax.jit(INCONSISTENT[name])
    for s, t in [(1, 1), (1e3, 1e3), (1e-3, 1e-3), (1e3, 1e-3)]:
        solution = solve(dtype(s * A), dtype(t * b), np.zeros(N, dtype))
        assert solution.status == Status.PRIMAL_INFEASIBLE, (s, t, solution)


@pytest.mark.slow
def test_a_runaway_multiplier_that_drowns_the_residual_is_not_convergence():
    f, g = prox.SquaredL2(1.0, np.float32(1e3 * b[:N])), prox.Point(np.float32(b))
    solution = jadmm.dual_proximal_gradient(f, g, np.zeros(N, np.float32), A=np.float32(A))
    assert solution.status in (Status.PRIMAL_INFEASIBLE, Status.STALLED)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["admm", "douglas_rachford"])
def test_slow_feasible_problems_raise_no_false_alarm(name, dtype):
    solver, x0 = getattr(jadmm, name), np.zeros(2, dtype)
    for angle in (1e-2, 1e-3, 1e-4):
        # Two lines that meet far away.
        low, high = (prox.Affine(dtype([[a, 1]]), dtype([c])) for a, c in [(0, 0), (angle, 1)])
        assert solver(low, high, x0).status in (Status.CONVERGED, Status.MAX_ITER)
    # Both points rest for thousands of steps while the multiplier builds up.
    resting = solver(prox.L1(5000.0), prox.Point(dtype([1, 1])), x0, rho=1.0, relaxation=1.0)
    assert resting.converged and resting.iterations > 4000
    tangent = solver(prox.L2Ball(1.0, dtype([0, 1])), prox.Box(-9.0, 0.0), x0 - 3)
    assert tangent.status != Status.PRIMAL_INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["admm", "douglas_rachford", "forward_backward"])
def test_an_unbounded_problem_is_not_converged(name, dtype):
    solution = getattr(jadmm, name)(prox.Linear([-1, 1]), prox.NonNegative(), np.ones(2, dtype))
    assert solution.status in (Status.MAX_ITER, Status.STALLED, Status.NON_FINITE), solution


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["admm", "douglas_rachford", "augmented_lagrangian", "forward_backward", "consensus"]
)
def test_a_fixed_rho_tells_a_frozen_point_from_one_with_no_multiplier(name):
    @jax.jit
    def solve(weight, rho):
        f, g = prox.Box(-2.0, 2.0), prox.L1(weight)
        f = {"forward_backward": prox.Linear(0.0), "consensus": [f, f]}.get(name, f)
        return getattr(jadmm, name)(f, g, np.ones(2, np.float32), rho=rho)

    assert solve(1.0, 1e9).status == Status.STALLED
    np.testing.assert_array_equal(solve(0.0, 1e9).check().x, [1, 1])
    np.testing.assert_array_equal(solve(1.0, 1.0).check().x.round(5), [0, 0])


def _pair(solver, sign):
    """Two fits that agree, so that y = 0, or that pull opposite ways, so that x = 0."""

    def solve(A, x):
        other = A[1] if sign > 0 else A[0]
        f, g = prox.LeastSquares(A[0], A[0] @ x), prox.LeastSquares(other, sign * other @ x)
        return solver(f, g, 0 * x), x * (sign > 0)

    return solve


DEGENERATE = {
    "admm, y = 0": _pair(jadmm.admm, 1),
    "admm, x = 0": _pair(jadmm.admm, -1),
    "douglas_rachford, y = 0": _pair(jadmm.douglas_rachford, 1),
    "douglas_rachford, x = 0": _pair(jadmm.douglas_rachford, -1),
    "an equality that costs nothing": lambda A, x: (
        jadmm.admm(prox.LeastSquares(A[0], A[0] @ x), prox.Affine(A[1, :3], A[1, :3] @ x), 0 * x),
        x,
    ),
    "blocks that agree": lambda A, x: (
        jadmm.consensus(jax.vmap(prox.LeastSquares)(A, A @ x), prox.Zero(), 0 * x),
        x,
    ),
}


@pytest.mark.parametrize("name", names(DEGENERATE, quick=["admm, y = 0"]))
def test_a_vanishing_point_or_multiplier_does_not_drive_rho_away(name):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((8, 2, 20, N)), rng.standard_normal((8, N))
    solution, expected = jax.vmap(DEGENERATE[name])(*data)
    assert solution.check().iterations.max() < 1000
    np.testing.assert_allclose(solution.x, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["admm", "douglas_rachford", "augmented_lagrangian"])
def test_a_slope_along_the_null_space_of_a_quadratic_is_not_converged(name, dtype):
    def solve(rows, q):
        f = prox.Quadratic(rows.T @ rows, q)
        return getattr(jadmm, name)(f, prox.L1(1e-3), jnp.zeros_like(q), max_iter=2000)

    rng = np.random.default_rng(0)
    data = rng.standard_normal((16, 2, N), dtype), rng.standard_normal((16, N), dtype)
    assert not jax.vmap(solve)(*data).converged.any()
