"""Cone programs in ordinary units, whose answers are many decades from 1."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Status
from jadmm.interop.cvxpy import Layer
from tests.interop import units

slow = pytest.mark.slow
CASES = [
    pytest.param(model, dtype, system, marks=() if is_quick else slow)
    for model in units.MODELS
    for dtype, system in [(np.float32, "dense"), (np.float64, "dense"), (np.float32, "sparse")]
    for is_quick in [(model, dtype, system) == (units.ball, np.float32, "dense")]
]


@pytest.mark.parametrize(("model", "dtype", "system"), CASES)
def test_the_optimum_and_its_slope_are_right_at_every_size(model, dtype, system):
    problem, values, optimum = model()
    layer = Layer(problem, problem.parameters(), problem.variables(), system=system)

    def objective(value):
        solution = layer.solve(value)
        return solution.objective, solution.status

    both = jax.jit(jax.vmap(jax.value_and_grad(objective, has_aux=True)))
    (found, status), slopes = both(values.astype(dtype))
    assert np.all(status == Status.CONVERGED)
    tolerance = 1e-3 if dtype == np.float32 else 1e-6
    np.testing.assert_allclose(found, optimum(values), rtol=tolerance)
    exact = optimum(values + 1e-30j).imag * 1e30
    # A sparse factor in float32 may give up on a derivative at an end of the range.
    is_given = np.isfinite(slopes)
    assert is_given[1:-1].all() if system == "sparse" else is_given.all()
    np.testing.assert_allclose(slopes[is_given], exact[is_given], rtol=3 * tolerance)


@slow
def test_an_eigenvector_that_nearly_ties_has_its_derivative():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1]), [C], [X])
    rng = np.random.default_rng(0)
    W = rng.standard_normal((4, 4)).astype(np.float32)
    turns = [np.eye(4), *np.linalg.qr(rng.standard_normal((5, 4, 4)))[0]]
    costs = np.stack([Q * [1, 1.001, 3, 4] @ Q.T for Q in turns]).astype(np.float32)

    def by_eigenvector(C):
        least = jnp.linalg.eigh((C + C.T) / 2)[1][:, 0]
        return least @ W @ least

    found = jax.jit(jax.vmap(jax.grad(lambda C: jnp.sum(layer(C)[0] * W))))(costs)
    exact = jax.vmap(jax.grad(by_eigenvector))(costs.astype(float))
    errors = np.abs(found - exact).max((1, 2)) / np.abs(exact).max((1, 2))
    assert errors.max() < 0.05
    assert np.median(errors) < 2e-3
