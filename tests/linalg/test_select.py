import jax
import numpy as np
import pytest

from jadmm.linalg import select


@pytest.mark.parametrize(("n", "count"), [(1, 1), (32, 32), (33, 5), (500, 64)])
def test_positions_are_those_of_flatnonzero(n, count):
    masks = np.random.default_rng(n).random((50, n)) < np.linspace(0, 1, 50)[:, None] ** 2
    expected = [np.r_[np.flatnonzero(mask), [n] * count][:count] for mask in masks]
    actual = jax.jit(jax.vmap(lambda mask: select.positions(mask, count)))(masks)
    np.testing.assert_array_equal(actual, expected)
