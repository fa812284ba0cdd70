"""What constructors accept, and what wrong shapes and values lead to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from jadmm import prox
from tests.reference import assert_close

EYE, V = np.eye(3), np.array([3.0, -0.5, -2.0])


@pytest.mark.parametrize(
    ("f", "x", "message"),
    [
        (prox.L1([1, 2]), V, "weight has shape .2,."),
        (prox.L1({"a": 1}), {"b": V}, "structure"),
        (prox.L2Norm([1, 2, 3]), V, "weight must be one number"),
        (prox.SquaredL2(1, EYE), V, "center.*jax.vmap"),
        (prox.GroupL2(1, [[0, 3]]), V, "index 3"),
        (prox.GroupL2([1, 2, 3], [[0], [1]]), V, "2 groups"),
        (prox.Nuclear(), V, "one matrix"),
        (prox.PSDCone(), np.zeros((2, 3)), "square"),
        (prox.NegLogDet(), np.zeros((2, 3, 3)), "jax.vmap"),
        (prox.Toeplitz(), V, "square"),
        (prox.LeastSquares(EYE, [1, 2]), V, "b has .2,."),
        (prox.LeastSquares(EYE, np.ones((3, 2))), V, "shape .3, 2."),
        (prox.Quadratic(EYE[:2], V), V, "P has .2, 3."),
        (prox.Affine(EYE, V), V[:2], "3 columns"),
        (prox.Halfspace(V, V), V, "b must be one number"),
        (prox.Simplex(V), V, "total"),
        (prox.L2Ball(V), V, "radius"),
        (prox.Shifted(prox.L1(), [1, 2]), V, "offset"),
        (prox.Scaled(prox.L1(), V), V, "weight must be one number"),
        (prox.Conjugate(prox.Point([1, 2])), V, "Point's b"),
        (prox.MoreauEnvelope(prox.L1(), V), V, "step"),
        (prox.Separable([prox.L1(), prox.L1()]), V, "one array for each function"),
        (prox.Separable({"a": prox.Linear([1, 2])}), {"a": V}, "Linear's c"),
        (prox.Smooth(jnp.exp), V, "scalar"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_wrong_shape_is_named(f, x, message):
    with pytest.raises(ValueError, match=message):
        f.check(x)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: prox.GroupL2(1, [[0, 1], [1, 2]]), ValueError, "index 1.*group_lasso"),
        (lambda: prox.GroupL2(1, [[-1]]), ValueError, "start at 0"),
        (lambda: prox.GroupL2([[0, 1]]), TypeError, "list of lists"),
        (lambda: prox.GroupL2(1, [0, 0, 1]), TypeError, "list of lists"),
        (lambda: prox.Smooth(V), TypeError, "function"),
        (lambda: prox.Conjugate(prox.L1), TypeError, "Make one first"),
        (lambda: prox.Shifted(jnp.sum, 1), TypeError, "prox.Smooth"),
        (lambda: prox.Scaled(2.0, prox.L1()).prepare(), TypeError, "first argument"),
    ],
)
def test_a_wrong_argument_is_refused_with_the_remedy(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_parameters_out_of_range_are_not_valid_also_inside_wrappers():
    bad = prox.L1(-1)
    functions = [
        *(make(-1) for make in (prox.L2Norm, prox.SquaredL2, prox.Nuclear, prox.Huber)),
        *(make(-1) for make in (prox.L1Ball, prox.L2Ball, prox.Simplex, prox.ElasticNet)),
        prox.GroupL2([1, -1], [[0], [1]]),
        prox.Box(1, 0),
        prox.Halfspace([0, 0], -1),
        prox.Quadratic([[1, 0], [0, -1]], [0, 0]),
        prox.Scaled(prox.L1(), -1),
        prox.MoreauEnvelope(prox.L1(), 0),
        prox.Conjugate(prox.Shifted(prox.Scaled(prox.MoreauEnvelope(bad), 1), 0)),
        prox.Separable([prox.Zero(), bad]),
    ]
    assert not np.any(jax.jit(lambda: [f.valid() for f in functions])())


def test_a_negative_total_ends_the_search_for_the_simplex():
    assert jax.jit(prox.Simplex(-1).prox)(V, 1.0).shape == (3,)


@pytest.mark.parametrize(
    "A",
    [[[1, 0], [0, 2]], scipy.sparse.diags_array([1.0, 2.0]), BCOO.fromdense(np.diag([1.0, 2.0]))],
    ids=["integers", "scipy", "BCOO"],
)
def test_lists_integers_and_sparse_matrices_are_read_as_arrays(A):
    @jax.jit
    def proxes():
        makers = (prox.LeastSquares, prox.Quadratic, prox.Affine)
        return jnp.stack([make(A, [1, 4]).prox([3, 2], 1) for make in makers])

    assert_close(proxes(), np.array([[2, 2], [1, -2 / 3], [1, 2]]), 1e-14)


def test_constructors_stack_under_vmap():
    A, b = np.stack([EYE, 2 * EYE]), np.stack([V, V])

    @jax.jit
    def proxes():
        losses = jax.vmap(prox.LeastSquares)(A, b)
        groups = jax.vmap(prox.GroupL2, (0, None))(np.array([1.0, 2.0]), [[0], [2]])
        shifted = jax.vmap(prox.Shifted)(groups, b)
        return [jax.vmap(lambda f: f.prepare().prox(0 * V, 1))(fs) for fs in (losses, shifted)]

    expected = [np.stack([V / 2, 0.4 * V]), np.array([[1, 0, -1], [2, 0, -2]])]
    assert_close(proxes(), expected, 1e-14)


def test_a_value_that_is_not_known_stays_unknown_through_calculus():
    f = prox.Custom(lambda v, step: v)
    wrapped = [prox.Shifted(f, 1), prox.Scaled(f, 2), prox.Conjugate(f), prox.MoreauEnvelope(f)]
    assert jax.jit(lambda: [g(V) for g in wrapped])() == [None] * 4
    assert prox.Separable([f, prox.L1()])([V, V]) is None
    assert not prox.Conjugate(f).offers(prox.HasConjugate)


def test_arithmetic_on_functions_names_what_to_use():
    with pytest.raises(TypeError, match="consensus"):
        sum([prox.L1(), prox.NonNegative()])
    with pytest.raises(TypeError, match="Scaled"):
        2 * prox.L1()
