"""A smooth function need only be defined near the iterates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import prox
from tests.methods.cases import names

SOLVERS = {
    "admm": lambda f, x0: jadmm.admm(f, prox.Simplex(), x0),
    "admm swapped": lambda f, x0: jadmm.admm(prox.Simplex(), f, x0),
    "admm with A": lambda f, x0: jadmm.admm(f, prox.Point(1.0), x0, A=np.ones((1, 3))),
    "douglas_rachford": lambda f, x0: jadmm.douglas_rachford(f, prox.Simplex(), x0),
    "forward_backward": lambda f, x0: jadmm.forward_backward(f, prox.Simplex(), x0),
    "augmented_lagrangian": lambda f, x0: jadmm.augmented_lagrangian(f, prox.Simplex(), x0),
    "consensus": lambda f, x0: jadmm.consensus([f, prox.Zero()], prox.Simplex(), x0),
}


@pytest.mark.parametrize("name", names(SOLVERS, quick=["admm"]))
def test_entropy_on_the_simplex_gives_softmax_and_its_jacobian(name):
    def solve(v):
        f = prox.Smooth(lambda x: jnp.sum(x * jnp.log(x)) - jnp.vdot(v, x))
        return (SOLVERS[name](f, np.full(3, 1 / 3, np.float32)).x,) * 2

    jacobian = jax.jit(jax.jacrev(solve, has_aux=True))
    for v in np.float32([[0.2, 0.9, 0.5], [5, 6, 7], [-5, -6, -7]]):
        (slopes, x), p = jacobian(v), np.exp(v) / np.exp(v).sum()
        np.testing.assert_allclose(x, p, atol=1e-4)
        np.testing.assert_allclose(slopes, np.diag(p) - np.outer(p, p), atol=1e-3)
