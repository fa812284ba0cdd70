import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import prox
from tests.reference import assert_close

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 12)) * np.logspace(0, -2, 12)
B, V = rng.standard_normal(30), rng.standard_normal(12)


def squares(A, b):
    return prox.Smooth(lambda x: jnp.sum((A @ x - b) ** 2) / 2)


def ridge(A, b, v, step):
    return jnp.linalg.solve(A.T @ A + np.eye(len(v)) / step, A.T @ b + v / step)


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [pytest.param(np.float32, 1e-4, marks=pytest.mark.slow), (np.float64, 1e-11)],
)
def test_the_prox_is_accurate_at_any_step_and_scale(dtype, tolerance):
    solve = jax.jit(lambda A, b, v, step: squares(A, b).prox(v, step))
    for scale in (1e-6, 1, 1e6):
        for step in (1e-6, 1, 1e6):
            data = (A, scale * B, scale * V, step)
            assert_close(solve(*map(dtype, data)), ridge(*data), tolerance)


@pytest.mark.slow
def test_the_prox_is_found_from_where_the_function_overflows():
    f = prox.Smooth(lambda x: jnp.sum(jnp.exp(x["a"])))
    v = np.array([[1000.0, -3.0], [200.0, 0.0], [30.0, 20.0]])
    x = jax.jit(jax.vmap(lambda v: f.prox({"a": v}, 1.0)["a"]))(v)
    np.testing.assert_allclose(x + np.exp(x), v, atol=1e-10)


def test_a_loose_tolerance_stops_early_and_a_good_start_is_kept():
    f = prox.Scaled(prox.Shifted(squares(A, B + A @ -V), V), 2.0)
    solve = jax.jit(lambda start, tolerance: f.prox_from(V, 0.5, start, tolerance))
    exact, rough = np.asarray(ridge(A, B, V, 1.0)), solve(V, 0.1)
    assert 1e-4 < np.linalg.norm(2 * A.T @ (A @ rough - B) + (rough - V) / 0.5) <= 0.1
    assert_close(solve(exact + 1e-6, 0.1), exact + 1e-6, 1e-14)


@pytest.mark.slow
def test_the_prox_has_second_derivatives_in_what_the_function_closes_over():
    def loss(solve):
        return lambda t: jnp.sum(solve(A * t[0], B + t[1], V * t[2], t[3]) ** 3)

    at = np.array([1.0, 0.2, 0.7, 0.5])
    found = jax.jit(jax.hessian(loss(lambda A, b, v, step: squares(A, b).prox(v, step))))(at)
    assert_close(found, jax.jit(jax.hessian(loss(ridge)))(at), 1e-9)


@pytest.mark.slow
def test_a_batch_of_solves_has_second_derivatives_and_a_failure_stays_alone():
    def solved(b, weight):
        return jadmm.douglas_rachford(squares(A, b), prox.SquaredL2(weight), np.zeros(12)).x

    def loss(solve, bs):
        def total(weight):
            x = jax.vmap(solve, (0, None))(bs, weight)
            return jnp.sum(jnp.where(jnp.isnan(x), 0, x) ** 2)

        return jax.jit(jax.jacfwd(jax.grad(total)))(0.5)

    bs = np.stack([B, np.nan * B, B[::-1]])
    expected = loss(lambda b, weight: ridge(A, b, 0 * V, 1 / weight), bs[::2])
    assert_close(loss(solved, bs), expected, 1e-6)
