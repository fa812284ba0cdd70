"""Identities and rates from the literature, with the other side written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import methods, prox
from tests.methods.cases import DATA, N, P
from tests.reference import assert_close

b, A, C, lam = DATA
H, q = A.T @ A, A.T @ b
LOSS, RHO = prox.LeastSquares(A, b), 3.0


def trajectory(method, x0, count):
    def step(state, _):
        return (method.step(state),) * 2

    return jax.jit(lambda x0: jax.lax.scan(step, method.init(x0), length=count)[1])(x0)


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


@pytest.mark.parametrize("relaxation", [1.0, 1.6])
def test_admm_is_douglas_rachford_on_the_dual(relaxation):
    # The dual minimises f*(−Cᵀy) + g*(y): a quadratic, and the box |y| ≤ lam.
    smooth = prox.Quadratic(C @ np.linalg.solve(H, C.T), -C @ np.linalg.solve(H, q))
    dual = methods.DouglasRachford(prox.Box(-lam, lam), smooth, 1 / RHO, relaxation)
    primal = methods.ADMM(LOSS, prox.L1(lam), RHO, relaxation, A=C)
    ours, theirs = trajectory(primal, np.zeros(N), 12), trajectory(dual, np.zeros(P), 13)
    assert_close(RHO * (ours.u + ours.z), theirs.w[:-1], 1e-10)
    assert_close(RHO * ours.u, theirs.x_f[1:], 1e-10)


def test_scaled_admm_agrees_with_the_unscaled_updates():
    c, z, y = b[:P], np.zeros(P), np.zeros(P)
    method = methods.ADMM(LOSS, prox.L1(lam), RHO, 1.0, A=C, B=2.0, c=c, z0=z)
    states = trajectory(method, np.zeros(N), 10)
    for k in range(10):
        x = np.linalg.solve(H + RHO * C.T @ C, q - C.T @ (y + RHO * (2 * z - c)))
        z = soft((c - C @ x - y / RHO) / 2, lam / (4 * RHO))
        y = y + RHO * (C @ x + 2 * z - c)
        assert_close((states.x[k], states.z[k], RHO * states.u[k]), (x, z, y), 1e-10)


def test_the_method_of_multipliers_is_the_proximal_point_method_on_the_dual():
    dual = prox.Quadratic(C @ np.linalg.solve(H, C.T), b[:P] - C @ np.linalg.solve(H, q))
    ours = trajectory(
        methods.AugmentedLagrangian(LOSS, prox.Point(b[:P]), RHO, A=C), np.zeros(N), 8
    )
    theirs = trajectory(methods.ProximalPoint(dual, 1 / RHO), np.zeros(P), 8)
    assert_close(ours.y, theirs.x, 1e-10)


def test_the_augmented_lagrangian_on_a_cone_is_the_proximal_point_method_on_the_dual():
    curve, slope = C @ np.linalg.solve(H, C.T), b[:P] - C @ np.linalg.solve(H, q)
    cone = prox.Shifted(prox.NonNegative(), b[:P])
    states = trajectory(methods.AugmentedLagrangian(LOSS, cone, RHO, A=C), np.zeros(N), 6)
    y = np.zeros(P)
    for k in range(6):
        centre = y
        for _ in range(2000):  # The prox of the dual, over y ≤ 0, by projected gradients.
            y = np.minimum(y - 0.5 * (curve @ y + slope + (y - centre) / RHO), 0)
        assert_close(states.y[k], y, 1e-9)


def test_douglas_rachford_meets_its_rate():
    method = methods.DouglasRachford(prox.Affine(C, b[:P]), prox.L1(), rho=RHO)
    w0 = 5 * b[:N]
    w = np.vstack([w0, trajectory(method, w0, 4000).w])
    assert np.linalg.norm(w[-1] - w[-2]) < 1e-10
    least = np.minimum.accumulate((np.diff(w[:301], axis=0) ** 2).sum(1))
    assert (least <= ((w0 - w[-1]) ** 2).sum() / np.arange(1, 301)).all()


def test_a_proximal_step_is_a_gradient_step_on_the_moreau_envelope():
    slope = jax.grad(prox.MoreauEnvelope(prox.L1(), 0.7))(b)
    assert_close(slope, (b - soft(b, 0.7)) / 0.7, 1e-12)
    method = methods.ProximalPoint(prox.L1(), rho=1 / 0.7)
    assert_close(method.step(method.init(b)).x, b - 0.7 * slope, 1e-12)


def test_alternating_directions_solve_the_heat_equation():
    n = 14
    T = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    heat = np.random.default_rng(0).standard_normal((n, n))
    down = prox.Custom(lambda v, t: jnp.linalg.solve(np.eye(n) + t * T, v + t * heat))
    across = prox.Custom(lambda v, t: jnp.linalg.solve(np.eye(n) + t * T, v.T).T)
    direct = np.linalg.solve(np.kron(T, np.eye(n)) + np.kron(np.eye(n), T), heat.ravel())
    solution = jadmm.peaceman_rachford(down, across, np.zeros((n, n))).check()
    assert_close(solution.x.ravel(), direct, 1e-7)
    assert solution.objective is None and solution.iterations < 200


@pytest.mark.parametrize("name", ["douglas_rachford", "peaceman_rachford", "forward_backward"])
def test_operators_that_are_no_gradient(name):
    # The complementarity problem x ≥ 0, Mx − q ≥ 0, with a skew part in M.
    M = H + 4 * (A[:N] - A[:N].T)
    resolvent = prox.Custom(lambda v, t: jnp.linalg.solve(np.eye(N) + t * M, v + t * q))
    F = (lambda x: M @ x - q) if name == "forward_backward" else resolvent
    x = np.asarray(getattr(jadmm, name)(F, prox.NonNegative(), np.ones(N)).check().x)
    assert 0 < np.count_nonzero(x) < N
    assert np.abs(np.minimum(x, M @ x - q)).max() < 1e-7


def test_momentum_cuts_the_steps_on_an_ill_conditioned_problem():
    f = prox.SquaredL2(np.logspace(-2.5, 0, len(b)), b)
    slow, fast = (
        jadmm.forward_backward(f, prox.L1(1e-3), 0 * b, accelerate=flag).check()
        for flag in (False, True)
    )
    assert fast.iterations < slow.iterations / 5


@pytest.mark.slow
def test_the_lasso_of_boyd_et_al_takes_its_published_steps():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1500, 5000))
    A /= np.linalg.norm(A, axis=0)
    x = np.zeros(5000)
    x[rng.choice(5000, 100, replace=False)] = rng.standard_normal(100)
    b = A @ x + 1e-3**0.5 * rng.standard_normal(1500)
    f, g = prox.LeastSquares(A, b), prox.L1(0.1 * np.abs(A.T @ b).max())
    solution = jadmm.admm(f, g, 0 * x, rho=1, relaxation=1, atol=1e-4, rtol=1e-2).check()
    assert solution.iterations == 16  # 15, rounded up to a check.
