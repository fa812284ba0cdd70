"""Newton steps finish composed problems on which the plain steps crawl."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jadmm
from jadmm import prox
from tests.methods.cases import names


def _mixes(seed, count):
    """Nearly dependent spectra, as sums of broad bumps, and noisy mixes of them."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, 200)[:, None, None]
    centres, widths = rng.random((24, 4)), rng.uniform(0.03, 0.3, (24, 4))
    A = np.exp(-(((bands - centres) / widths) ** 2) / 2).sum(-1) / 2
    return A, rng.dirichlet(np.full(24, 0.15), count) @ A.T + rng.normal(0, 0.01, (count, 200))


def _on_the_simplex(A, b):
    return scipy.optimize.nnls(np.vstack([np.full(24, 1e5), A]), np.append(1e5, b))[0]


def _in_the_box(A, b):
    return scipy.optimize.lsq_linear(A, b, (0, 0.2), "bvls", tol=1e-14, max_iter=1000).x


SETS = {
    "simplex": (prox.Simplex(), _on_the_simplex),
    "non-negative": (prox.NonNegative(), lambda A, b: scipy.optimize.nnls(A, b)[0]),
    "box": (prox.Box(0.0, 0.2), _in_the_box),
}


def _check(method, name, dtype, most_steps):
    member, reference = SETS[name]
    solve = jax.vmap(lambda A, b: method(prox.LeastSquares(A, b), member, 0 * A[0]), (None, 0))
    for seed in range(3):
        A, b = _mixes(seed, 64)
        solution = solve(A.astype(dtype), b.astype(dtype)).check()
        answers = np.asarray(solution.x, float), np.stack([reference(A, row) for row in b])
        found, best = (((x @ A.T - b) ** 2).sum(1) for x in answers)
        np.testing.assert_allclose(found, best, rtol=1e-3 if dtype is np.float32 else 1e-6)
        assert solution.iterations.mean() < most_steps


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", names(SETS, quick=["simplex"]))
def test_admm_unmixes_every_instance(name, dtype):
    _check(jadmm.admm, name, dtype, 250)


@pytest.mark.slow
def test_douglas_rachford_unmixes_every_instance():
    _check(jadmm.douglas_rachford, "simplex", np.float64, 500)


def test_a_prox_with_no_forward_derivative_is_only_called():
    shrink = jax.custom_vjp(lambda v, step: v - jnp.clip(v, -step, step))
    shrink.defvjp(lambda v, step: (shrink(v, step), None), lambda _, pull: (pull, None))
    f = prox.SquaredL2(1.0, np.array([3.0, -0.5]))
    solution = jadmm.admm(f, prox.Scaled(prox.Custom(shrink), 1.0), np.zeros(2))
    np.testing.assert_allclose(solution.check().x, [2, 0], atol=1e-6)
