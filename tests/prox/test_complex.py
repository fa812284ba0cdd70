"""Norms and balls act on the modulus of a complex entry, and other functions refuse one."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jadmm import prox
from tests.prox.catalogue import CASES

_rng = np.random.default_rng(0)
V, C = _rng.standard_normal((2, 6)) + 1j * _rng.standard_normal((2, 6))
V[2] = 0
MEANINGS = {
    "L1": (prox.L1(0.7), lambda x: (0.7 * cp.norm1(x), [])),
    "L2Norm": (prox.L2Norm(), lambda x: (cp.norm(x), [])),
    "GroupL2": (prox.GroupL2(1.0, [[0, 1, 2]]), lambda x: (cp.norm(x[:3]), [])),
    "ElasticNet": (prox.ElasticNet(), lambda x: (cp.norm1(x) + cp.sum_squares(x) / 2, [])),
    "SquaredL2": (prox.SquaredL2(2.0, C), lambda x: (cp.sum_squares(x - C), [])),
    "Huber": (prox.Huber(0.5), lambda x: (cp.sum(cp.huber(cp.abs(x), 0.5)) / 2, [])),
    "L1Ball": (prox.L1Ball(), lambda x: (cp.Constant(0), [cp.norm1(x) <= 1])),
    "L2Ball": (prox.L2Ball(0.5, C), lambda x: (cp.Constant(0), [cp.norm(x - C) <= 0.5])),
}


def test_the_soft_threshold_keeps_the_phase_and_the_dtype():
    np.testing.assert_allclose(prox.L1(1).prox([3 + 4j], 1), [2.4 + 3.2j])
    assert prox.L1(1).prox(np.complex64([3 + 4j]), 1).dtype == np.complex64


@pytest.mark.parametrize("name", MEANINGS)
def test_a_complex_prox_and_value_agree_with_clarabel(name):
    f, model = MEANINGS[name]
    x = cp.Variable(6, complex=True)
    value, constraints = model(x)
    cp.Problem(cp.Minimize(0.8 * value + cp.sum_squares(x - V) / 2), constraints).solve("CLARABEL")
    found, at = jax.jit(lambda v: (p := f.prox(v, 0.8), f(p)))(V)
    np.testing.assert_allclose(found, x.value, atol=2e-4)
    np.testing.assert_allclose(at, value.value, atol=1e-3)


def test_the_nuclear_norm_shrinks_complex_singular_values():
    U, values, Vh = np.linalg.svd(V.reshape(2, 3), full_matrices=False)
    found, value = jax.jit(lambda v: (prox.Nuclear().prox(v, 1), prox.Nuclear()(v)))(
        U * values @ Vh
    )
    np.testing.assert_allclose(found, U * np.maximum(values - 1, 0) @ Vh, atol=1e-12)
    np.testing.assert_allclose(value, values.sum())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_no_function_drops_an_imaginary_part(case):
    v = jax.tree.map(lambda leaf: leaf + 1j, case.like)
    if type(case.f).__name__ in (*MEANINGS, "Nuclear"):
        found = jax.eval_shape(lambda v: case.f.prox(v, 1.0), v)
        assert all(leaf.dtype == complex for leaf in jax.tree.leaves(found))
    else:
        with pytest.raises(TypeError, match="Complex numbers"):
            jax.eval_shape(lambda v: case.f.prox(v, 1.0), v)


@pytest.mark.parametrize("f", [prox.L1(C), prox.SquaredL2(1.0, C), prox.LeastSquares(np.eye(6), C)])
def test_a_complex_parameter_is_not_cast_to_a_real_argument(f):
    with pytest.raises(TypeError, match="Complex numbers"):
        jax.eval_shape(lambda v: f.prox(v, 1.0), V.real)
