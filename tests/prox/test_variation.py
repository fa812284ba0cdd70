"""`prox.TotalVariation` on images, and `prox.Entropy` inside a method."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jadmm
from jadmm import prox
from tests.problems.cases import denoising, noisy_steps
from tests.reference import assert_close

SHAPE = (8, 7)
IMAGE = noisy_steps(np.random.default_rng(0), SHAPE)[0]
BLUR = np.exp(-(np.subtract.outer(range(8), range(8)) ** 2) / 1.5)


@pytest.mark.parametrize("isotropic", [False, True])
def test_the_value_is_the_models_summed_over_channels(isotropic):
    x, objective, _ = denoising(SHAPE, isotropic).model(IMAGE, 0.3)
    x.value = IMAGE.ravel()
    f = prox.TotalVariation(0.3, 2, isotropic)
    np.testing.assert_allclose(f(np.stack([IMAGE, -IMAGE])), 2 * objective.value)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "isotropic"), [("forward_backward", True), ("admm", False)])
def test_deblurring_agrees_with_clarabel_and_has_a_derivative(method, isotropic):
    def deblur(weight):
        if method == "admm":
            fit = prox.LeastSquares(BLUR, IMAGE)
        else:
            fit = prox.Smooth(lambda x: jnp.sum((BLUR @ x - IMAGE) ** 2) / 2)
        solution = getattr(jadmm, method)(fit, prox.TotalVariation(weight, 2, isotropic), 0 * IMAGE)
        return solution.objective, solution

    (_, solution), slope = jax.jit(jax.value_and_grad(deblur, has_aux=True))(0.2)
    x, objective, _ = denoising(SHAPE, isotropic).model(IMAGE, 0.2)
    penalty = objective.args[1]
    fit = cp.sum_squares(np.kron(BLUR, np.eye(7)) @ x - IMAGE.ravel()) / 2
    best = cp.Problem(cp.Minimize(fit + penalty)).solve(cp.CLARABEL)
    np.testing.assert_allclose(solution.check().objective, best, rtol=1e-6)
    np.testing.assert_allclose(slope, penalty.value / 0.2, rtol=1e-3)


def test_an_argument_with_too_few_axes_is_named():
    with pytest.raises(ValueError, match="ndim=2"):
        prox.TotalVariation(1.0, 2).prox(np.ones(3), 1.0)


def test_entropy_on_the_simplex_gives_the_softmax():
    scores = np.array([1.0, -2.0, 0.5])
    f = prox.Entropy(0.5)
    x = jadmm.consensus([f, prox.Linear(-scores)], prox.Simplex(), np.ones(3) / 3).check().x
    assert_close(x, scipy.special.softmax(scores / 0.5), 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_entropys_prox_keeps_its_digits_at_every_scale(dtype):
    x, t = np.meshgrid(np.logspace(-12, 8, 11), np.logspace(-8, 6, 8))
    v = (x + t * (1 + np.log(x))).astype(dtype)
    found = prox.Entropy(t).prox(v, 1.0)
    np.testing.assert_allclose(found, x, rtol=200 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(prox.Entropy(0.0).prox(v, 1.0), np.maximum(v, 0))
