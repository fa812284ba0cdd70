"""Points are made from their two projections, so the answers are known without a solver."""

import itertools

import jax
import numpy as np
import pytest

from jadmm import prox
from jadmm.prox.exponential import decompose

CONE = prox.ExponentialCone()


def unit(*entries):
    return np.stack(entries, -1) / np.linalg.norm(entries, axis=0)[:, None]


def known_parts(count=20_000):
    """Orthogonal pairs from the cone and its polar: on the curved boundary, then in each region."""
    rng = np.random.default_rng(0)
    ratio = rng.choice([-1, 1], count) * 10 ** rng.uniform(-3, 2.4, count)
    ray = unit(ratio, 1 + 0 * ratio, np.exp(ratio))
    normal = unit(1 + 0 * ratio, 1 - ratio, -np.exp(-ratio))
    a, b = 10 ** (rng.uniform(-20, 0, (2, count, 1)) * rng.choice([0, 0.1, 1], (2, count, 1)))
    x, y, z = np.eye(3)[:, None]
    zero = 0 * ray
    pairs = [
        (a * ray, b * normal),
        (a * ray, zero),
        (zero, b * normal),
        (a * ray + b * z, zero),
        (zero, a * normal - b * z),
        (-a * x + b * z, -a * b * y),
        (-a * x, -b * y - a * b * z),
    ]
    return map(np.concatenate, zip(*pairs, strict=True))


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e12), (np.float64, 1e150)])
def test_both_projections_are_right_to_rounding_in_every_region_and_at_any_scale(dtype, scale):
    inner, polar = known_parts()
    both = jax.jit(jax.vmap(lambda v: (CONE.nearest(v), CONE.nearest_dual(v))))
    size = np.abs(inner + polar).max(-1, keepdims=True)
    for factor in (1, scale, 1 / scale):
        found = both((factor * (inner + polar) / size).astype(dtype))
        for got, wanted in zip(found, (inner, polar), strict=True):
            error = np.abs(np.asarray(got, float) / factor - wanted / size)
            assert got.dtype == dtype and error.max() < 20 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_jacobian_has_the_stated_spectrum_also_on_the_axes(dtype):
    axes = np.array(list(itertools.product([-1, -1e-30, 0, 1e-30, 1], repeat=3)))
    points = np.concatenate([axes, np.random.default_rng(1).standard_normal((2000, 3))])

    def both(v):
        _, _, (first, second), (a, b, rest) = decompose(v)
        stated = (a - rest) * first[:, None] * first[None] + rest * np.eye(3, dtype=dtype)
        return jax.jacrev(CONE.nearest)(v), stated + (b - rest) * second[:, None] * second[None]

    found, stated = map(np.asarray, jax.jit(jax.vmap(both))(points.astype(dtype)))
    assert np.isfinite(found).all()
    values = np.linalg.eigvalsh(found.astype(float))
    assert values.min() > -1e-4 and values.max() < 1 + 1e-4
    np.testing.assert_allclose(
        found[len(axes) :], stated[len(axes) :], atol=1e3 * np.finfo(dtype).eps
    )


def test_an_argument_of_another_size_is_refused():
    with pytest.raises(ValueError, match="3 entries"):
        CONE.prox(np.zeros(4), 1.0)
