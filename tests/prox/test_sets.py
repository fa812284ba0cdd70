"""Membership at the limits of rounding, and systems of equations that are hard to project on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import prox
from tests.reference import assert_close, central_difference

rng = np.random.default_rng(0)
SIDE = 12
N = SIDE**2
ONES, NORMAL = np.ones((SIDE, SIDE)), rng.standard_normal((SIDE, SIDE))
ROWS = np.vstack([ONES.ravel(), rng.standard_normal((40, N))])

SETS = {
    "Affine": prox.Affine(ROWS, ROWS @ NORMAL.ravel()),
    "subspace": prox.Affine(ROWS, np.zeros(41)),
    "Box": prox.Box(-0.1, 0.3),
    "Halfspace": prox.Halfspace(ONES, 0),
    "L1Ball": prox.L1Ball(0.3),
    "L2Ball": prox.L2Ball(12.0, -ONES),
    "NonNegative": prox.NonNegative(),
    "Point": prox.Point(0.1),
    "PSDCone": prox.PSDCone(),
    "SecondOrderCone": prox.SecondOrderCone(),
    "Simplex": prox.Simplex(0.3),
    "Toeplitz": prox.Toeplitz(),
    "spectral ball": prox.Conjugate(prox.Nuclear(0.3)),
    "small box": prox.Conjugate(prox.Scaled(prox.Huber(0.1), 0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SETS)
def test_a_projection_from_any_distance_is_inside_also_after_calculus(name, dtype):
    directions = np.stack([ONES, -ONES, NORMAL, ONES + 1e-4 * NORMAL, NORMAL - NORMAL.T])
    v = np.concatenate([scale * directions for scale in (1e-9, 1e-3, 1, 1e3, 1e9)]).astype(dtype)
    f = SETS[name]
    wrapped = [f, prox.Scaled(prox.Shifted(f, 1e3 * NORMAL), 0.3), prox.Conjugate(f)]

    def values(functions, v):
        # The product is there for XLA to fuse, and so to round differently in each use.
        return [f(f.prox(0.7 * v, 0.3)) for f in functions]

    assert np.isfinite(jax.jit(jax.vmap(values, (None, 0)))(wrapped, v)).all()


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_point_just_outside_is_outside_at_any_scale(scale):
    @jax.jit
    def values(x, size):
        sets = [
            prox.Simplex(2 * size),
            prox.L1Ball(2 * size),
            prox.L2Ball(2**0.5 * size),
            prox.Halfspace([1, 1], 2 * size),
            prox.Affine([[1, 1]], 2 * size[None]),
            prox.SecondOrderCone(),
            prox.Shifted(prox.Box(-size, 0), size),
        ]
        return jnp.stack([f(x) for f in sets])

    size = np.float32(scale)
    assert np.all(values(np.float32([1, 1]) * size, size) == 0)
    assert np.all(values(np.float32([1, 1.001]) * size, size) == np.inf)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_affine_is_valid_only_if_its_equations_are_consistent(dtype):
    A = np.array([[1e6, 1e6, 0], [1e-6, 1e-6, 0], [0, 0, 0], [0, 1, 3]], dtype)
    b = np.array([2e6, 2e-6, 0, 1], dtype)
    changes = np.array([[0, 0, 0, 0], [0, 0, 0, 5], [0, 1e-8, 0, 0], [0, 0, 1e-12, 0]], dtype)
    valid = jax.jit(jax.vmap(lambda b: prox.Affine(A, b).valid()))(b + changes)
    assert valid.tolist() == [True, True, False, False]


def test_affine_with_no_rows_is_the_whole_space():
    f, v = prox.Affine(np.zeros((0, 2)), np.zeros(0)), np.array([1.0, 2.0])
    x, value, valid = jax.jit(lambda: (f.prox(v, 1), f(v), f.valid()))()
    assert (x.tolist(), value, valid) == ([1, 2], 0, True)


def test_affine_with_repeated_rows_has_the_derivative_of_the_rows_given_once():
    A, b, v = rng.standard_normal((2, 4)), rng.standard_normal(2), rng.standard_normal(4)
    along = (rng.standard_normal((2, 4)), rng.standard_normal(2))

    def repeated(A, b):
        return prox.Affine(jnp.tile(A, (3, 1)), jnp.tile(b, 3)).prox(v, 1)

    slope = jax.jit(lambda *at: jax.jvp(repeated, at, along)[1])(A, b)
    expected = central_difference(lambda A, b: v - np.linalg.pinv(A) @ (A @ v - b), (A, b), along)
    assert_close(slope, expected, 1e-7)


def test_the_simplex_projection_is_that_of_the_sorting_method():
    v = rng.standard_normal((5, 2000)) * np.array([1e-4, 1e-2, 1, 1, 1])[:, None]
    v[3], v[4] = np.round(v[3]), -(1.02 ** np.arange(2000)) / 1e6
    levels = (np.cumsum(-np.sort(-v), axis=1) - 1) / np.arange(1, 2001)
    found = jax.jit(jax.vmap(lambda v: prox.Simplex().prox(v, 1)))(v)
    assert_close(found, np.maximum(v - levels.max(axis=1, keepdims=True), 0), 1e-13)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (prox.Simplex(0), [0, 0]),
        (prox.L1Ball(0), [0, 0]),
        (prox.L2Ball(0, [1, 2]), [1, 2]),
        (prox.L1Ball(np.inf), [3, -4]),
        (prox.L2Ball(np.inf), [3, -4]),
        (prox.Halfspace([0, 0], 0), [3, -4]),
        (prox.Halfspace([1, 0], np.inf), [3, -4]),
        (prox.Scaled(prox.NonNegative(), 0), [3, 0]),
    ],
    ids=repr,
)
def test_degenerate_sets_have_their_projection_and_finite_gradients(f, expected):
    def loss(f, v):
        x = f.prox(v, 1.0)
        return jnp.sum(x), (x, f(x), f.valid())

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    slopes, (x, value, valid) = gradient(jax.tree.map(np.float64, f), np.array([3.0, -4.0]))
    assert (x.tolist(), value, valid) == (expected, 0, True)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
