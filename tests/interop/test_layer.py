import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from bench.conic_workloads import WORKLOADS
from jadmm import Status
from jadmm.interop.cvxpy import Layer
from jadmm.interop.cvxpy.canonical import Canonical
from tests.interop.models import MODELS, VALUE, clarabel
from tests.reference import assert_close, central_difference
from tests.test_accelerators import faults

slow = pytest.mark.slow


def layer_of(name):
    problem, p = MODELS[name]()
    return Layer(problem, [p], problem.variables())


def shrinkage():
    """Its answer is v·max(0, 1 − lam/‖v‖), and its value there is 3 − lam·‖v‖ + lam²/2."""
    x, v, lam = cp.Variable(2), cp.Parameter(2, name="v"), cp.Parameter(nonneg=True, name="lam")
    gain = 3 - cp.sum_squares(x - v) / 2 - lam * cp.norm(x)
    return Layer(cp.Problem(cp.Maximize(gain), [x <= np.inf]), [v, lam], [x])


def every_attribute():
    rng = np.random.default_rng(0)
    kinds = [{}, {"nonneg": True}, {"symmetric": True}, {"PSD": True}, {"diag": True}]
    kinds.append({"sparsity": ([0, 2, 1], [1, 0, 2])})
    variables = [cp.Variable((3, 3), **kind) for kind in kinds]
    parameters = [cp.Parameter((3, 3), **kind) for kind in kinds[:4]] + [cp.Parameter((2, 3))]
    G, N, S, C, W = parameters
    M = rng.standard_normal((3, 3))
    values = [M, np.abs(M), M + M.T, M @ M.T, M[:2]]
    cost = sum(cp.sum_squares(X - G - k * S) for k, X in enumerate(variables)) + cp.trace(C @ M)
    cost += cp.sum(cp.multiply(N, cp.abs(variables[0]))) + cp.trace(C @ variables[2])
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(W @ variables[0][:, 1]) <= 0.1])
    return problem, parameters, variables, values


def test_batches_broadcast_and_a_wrong_sign_is_invalid():
    v, lam = np.array([[3.0, 4], [0.3, 0.4]]), np.array([[1.0], [2.5], [-1]])
    solution = shrinkage().solve(v, lam)
    assert solution.status.tolist() == [[0, 0], [0, 0], [Status.INVALID] * 2]
    (x,) = solution.x
    np.testing.assert_allclose(x[:2], [[[2.4, 3.2], [0, 0]], [[1.5, 2], [0, 0]]], atol=1e-8)
    np.testing.assert_allclose(solution.objective[:2], [[-1.5, 2.875], [-6.375, 2.875]], atol=1e-8)
    assert np.isnan(x[2]).all()


def test_a_matrix_stays_shared_unless_a_batched_parameter_is_in_it():
    problem, parameters, variables, values = every_attribute()
    form = Canonical.of(problem, parameters, variables)

    def batch_axes(batched):
        flat = [np.zeros((5, v.size) if k == batched else v.size) for k, v in enumerate(values)]
        parts = jax.eval_shape(lambda: [part(*flat, dtype=np.float32) for part in form[:4]])
        return [part.ndim - ndim for part, ndim in zip(parts, (2, 1, 2, 1), strict=True)]

    assert [batch_axes(k) for k in (0, 1, 4)] == [[0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]]


@slow
@pytest.mark.filterwarnings("ignore:.*sparse")
def test_variables_and_parameters_with_attributes_match_clarabel():
    problem, parameters, variables, values = every_attribute()
    values[2] = values[2] + np.eye(3, k=1) - np.eye(3, k=-1)
    solution = Layer(problem, parameters, variables).solve(*values).check()
    assert solution.objective == pytest.approx(clarabel(problem), rel=1e-7)
    for found, variable in zip(solution.x, variables, strict=True):
        wanted = variable.value.toarray() if variable.attributes["diag"] else variable.value
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert solution.x[1].min() == 0


@slow
@pytest.mark.parametrize("name", ["risk", "correlation", "entropy"])
def test_a_workload_converges_in_float32_to_clarabels_answers(name):
    problem, parameter, variable, values = WORKLOADS[name](np.random.default_rng(1))
    solution = Layer(problem, [parameter], [variable]).solve(values.astype(np.float32))
    assert solution.x[0].dtype == np.float32 and np.mean(solution.converged) >= 0.99
    for parameter.value, x in zip(values[:8], solution.x[0], strict=False):
        clarabel(problem)
        np.testing.assert_allclose(x, variable.value, atol=1e-3)


@slow
@pytest.mark.parametrize("name", ["ball", "softmax", "least_eigenvalue"])
def test_first_and_second_derivatives_match_differences(name):
    layer, direction = layer_of(name), np.array([0.5, 1, -0.7, 0.2])

    def loss(p):
        solution = layer.solve(p)
        return jnp.sum(jnp.sin(1 + solution.x[0])) + solution.objective

    program = jax.jit(lambda p: jax.jvp(jax.value_and_grad(loss), (p,), (direction,)))
    (_, gradient), (forward, second) = program(VALUE)
    slope, bend = central_difference(lambda p: program(p)[0], (VALUE,), (direction,), 1e-4)
    assert_close((forward, gradient @ direction, second), (slope, slope, bend), 1e-5)


@slow
def test_it_works_under_jit_scan_shard_and_vmap_in_float32():
    layer, v = shrinkage(), np.float32([[6, 8], [0, -5], [0.6, 0.8]])

    def three_times(v):
        return jax.lax.scan(lambda v, _: (layer(v, 1.0)[0], None), v, length=3)[0]

    found = jax.jit(jadmm.shard(three_times))(v)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [[4.2, 5.6], [0, -2], [0, 0]], atol=1e-3)


@slow
def test_a_layer_and_its_gradient_lower_for_a_tpu_with_no_callback():
    layer = layer_of("ball")
    assert not faults(jax.grad(lambda p: layer(p)[0].sum()), "tpu", (3, 4))


def test_problems_that_cannot_be_layers_are_refused_with_a_remedy():
    x, p, other = cp.Variable(3), cp.Parameter(3, name="p"), cp.Variable(3, name="other")
    fit = cp.Minimize(cp.sum_squares(x - p))
    whole, wide = cp.Variable(3, integer=True), cp.Variable(6000)
    refused = {
        "not DPP": (cp.Problem(cp.Minimize(cp.multiply(p, p) @ x)), [p], [x]),
        "Relax them": (cp.Problem(fit, [x == whole]), [p], [x]),
        "must be real": (cp.Problem(fit, [x == cp.Variable(3, complex=True)]), [p], [x]),
        "power cone": (cp.Problem(fit, [cp.PowCone3D(x[0], x[1], x[2], 0.3)]), [p], [x]),
        "too large.*sparse solver": (cp.Problem(fit, [cp.norm(wide) <= x[0]]), [p], [x]),
        "lacks p": (cp.Problem(fit), [], [x]),
        "holds p, which is repeated": (cp.Problem(fit), [p, p], [x]),
        "holds other": (cp.Problem(fit), [p], [other]),
        r"pass \[p\]": (cp.Problem(fit), p, [x]),
    }
    for message, arguments in refused.items():
        with pytest.raises((TypeError, ValueError), match=message):
            Layer(*arguments)


def test_bad_values_are_refused_by_name():
    layer = shrinkage()
    refused = {
        r"\(v, lam\), but it was given 1": [np.ones(2)],
        r"v has shape \(2, 3\), but must have shape \(2,\)": [np.ones((2, 3)), 1],
        "lam must hold real numbers": [np.ones(2), None],
        "do not broadcast: v": [np.ones((3, 2)), np.ones(4)],
    }
    for message, values in refused.items():
        with pytest.raises((TypeError, ValueError), match=message):
            layer(*values)
    with pytest.raises(TypeError, match="no option solver_args"):
        layer(np.ones(2), 1, solver_args={})
