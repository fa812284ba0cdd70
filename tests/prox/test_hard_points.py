"""Zeros, kinks and extreme sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import jadmm
from jadmm import prox
from tests.reference import assert_close, central_difference


@pytest.mark.parametrize(
    "f",
    [prox.L1(), prox.L2Norm(), prox.GroupL2(1, [[0, 1], [2, 3]]), prox.Nuclear()],
    ids=lambda f: type(f).__name__,
)
def test_a_norm_and_its_prox_are_zero_at_zero_with_zero_derivatives(f):
    @jax.jit
    def at(v):
        return f.prox(v, 1.0), jax.jacrev(f.prox)(v, 1.0), f(v), jax.grad(f)(v), jax.hessian(f)(v)

    assert not any(np.any(leaf) for leaf in at(np.zeros((2, 2))))


@pytest.mark.parametrize(
    "f",
    [
        prox.L2Norm(0),
        prox.GroupL2(0, [[0, 1], [2]]),
        prox.Nuclear(0),
        prox.Scaled(prox.LeastSquares(np.eye(2), np.eye(2)), 0),
    ],
    ids=lambda f: type(f).__name__,
)
def test_with_no_weight_the_jacobian_at_zero_is_the_identity(f):
    jacobian = jax.jit(jax.jacrev(f.prox))(np.zeros((2, 2)), 1.0)
    assert_close(jacobian.reshape(4, 4), np.eye(4), 1e-14)


@pytest.mark.parametrize(
    "make", [prox.L2Norm, prox.Nuclear, lambda weight: prox.GroupL2(weight, [[0, 1]])]
)
def test_norms_hold_where_their_squares_would_overflow_or_underflow(make):
    @jax.jit
    def at(v, weight):
        f = make(weight)
        return f.prox(v, 1.0), make(1)(v), jax.jacfwd(f.prox)(v, 1.0).reshape(2, 2)

    v, jacobian = np.array([[3.0, 4.0]]), 0.8 * np.eye(2) + np.outer([3, 4], [3, 4]) / 125
    for scale in np.float32([1e-25, 1, 1e25]):
        found = at(np.float32(v) * scale, scale)
        assert_close(found[:2], (0.8 * v * scale, 5.0 * scale), 1e-6)
        if scale == 1:
            assert_close(found[2], jacobian, 1e-6)
    x, _, slope = at(np.float32(v), np.float32(np.inf))
    assert not np.any(x) and not np.any(slope)


def test_very_uneven_groups_are_shrunk_each_by_its_own_norm():
    groups = [list(range(20)), *([i] for i in range(21, 30))]
    v = 2 * np.random.default_rng(0).standard_normal(30)
    expected = v.copy()
    for group in groups:
        expected[group] *= max(0, 1 - 1 / np.linalg.norm(v[group]))
    assert_close(jax.jit(prox.GroupL2(groups=groups).prox)(v, 1.0), expected, 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logistic_prox_is_accurate_for_any_step_and_point(dtype):
    sizes = np.concatenate([10.0 ** np.arange(-12, 31, 3), [0.3, 2, 5, 10, 17, 40, 90]])
    v, step = (a.ravel().astype(dtype) for a in np.meshgrid(np.r_[-sizes, 0, sizes], sizes))
    found = jax.jit(jax.vmap(prox.Logistic().prox))(v, step)

    def root(v, step):
        def equation(x):
            return x - v - step * expit(-x) if x > 0 else x - (v + step) + step * expit(x)

        return brentq(equation, -1e31, 1e31, xtol=1e-32, rtol=1e-15, maxiter=2000)

    expected = np.array([root(float(v), float(t)) for v, t in zip(v, step, strict=True)])
    error = np.abs(found - expected) / (np.abs(expected) + np.minimum(step, 1))
    assert error.max() < 8 * np.finfo(dtype).eps


def test_the_envelopes_gradient_is_right_at_the_kinks_of_the_prox():
    x = np.array([1.0, -1.0, 0.0, 0.5, 3.0])
    gradient = jax.jit(jax.grad(prox.MoreauEnvelope(prox.L1(), 1.0)))(x)
    assert_close(gradient, np.clip(x, -1, 1), 1e-15)


@pytest.mark.parametrize(
    ("f", "value"),
    [
        (prox.Nuclear(), lambda x: np.linalg.norm(x, "nuc")),
        (prox.NegLogDet(), lambda x: -np.linalg.slogdet(x)[1]),
    ],
    ids=["Nuclear", "NegLogDet"],
)
def test_a_spectral_value_has_its_second_derivative_at_repeated_values(f, value):
    d = np.random.default_rng(1).standard_normal((3, 3))
    d = d + d.T if isinstance(f, prox.NegLogDet) else d
    x, h = 2 * np.eye(3), 1e-4
    expected = (value(x + h * d) - 2 * value(x) + value(x - h * d)) / h**2
    assert_close(jax.jit(jax.hessian(lambda t: f(x + t * d)))(0.0), expected, 1e-6)


def test_the_psd_projections_slope_is_the_divided_difference_at_a_single_zero_eigenvalue():
    d = np.ones((3, 3)) - np.diag([0, 1, 0])
    v = np.diag([2.0, 0.0, -1.0])
    slope = jax.jit(lambda v: jax.jvp(lambda v: prox.PSDCone().prox(v, 1), (v,), (d,))[1])(v)
    assert_close(slope, np.array([[1, 1, 2 / 3], [1, 0, 0], [2 / 3, 0, 0]]), 1e-15)


@pytest.mark.parametrize("f", [prox.Nuclear(), prox.PSDCone()], ids=["Nuclear", "PSDCone"])
def test_an_infinite_matrix_gives_nan(f):
    assert np.isnan(jax.jit(f.prox)(np.diag([np.inf, 1, 1]), 1.0)).all()


def test_a_quadratic_that_is_unbounded_below_has_no_minimiser_and_no_conjugate():
    f = prox.Quadratic(np.diag([2.0, 0.0]), [0, 1])
    at = jax.jit(lambda y: (f.argmin_tilted(-y), f.conjugate(y)))
    assert_close(at(np.array([2.0, 1.0])), (np.array([1.0, 0.0]), 1.0), 1e-15)
    x, value = at(np.array([2.0, 0.0]))
    assert np.isnan(x).all() and value == np.inf


@pytest.mark.slow
def test_a_custom_prox_is_differentiable_in_what_it_closes_over():
    def x(lam):
        g = prox.Custom(lambda v, t: jnp.sign(v) * jnp.maximum(jnp.abs(v) - lam * t, 0))
        return jadmm.admm(prox.LeastSquares(np.eye(3), [3, -0.5, -2]), g, np.zeros(3)).x

    assert_close(jax.jit(jax.jacfwd(x))(1.0), np.array([-1, 0, 1]), 1e-7)


@pytest.mark.slow
def test_a_low_rank_solutions_objective_has_its_second_derivative():
    rng = np.random.default_rng(2)
    M, d = np.eye(4, 3) * [3, 3, 0], rng.standard_normal((4, 3))

    def solved(t):
        f = prox.SquaredL2(1.0, M + t * d)
        return jadmm.admm(f, prox.Nuclear(), np.zeros((4, 3))).objective

    def slope(t):
        U, values, Vt = np.linalg.svd(M + t * d, full_matrices=False)
        return np.sum(U * np.minimum(values, 1) @ Vt * d)

    assert_close(jax.jit(jax.hessian(solved))(0.0), central_difference(slope, [0.0], [1.0]), 1e-6)
