"""The inverse of a triangular factor."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jadmm.linalg.lapack import triangular_inverse


@pytest.mark.parametrize("n", [31, 32, 67, 128, 129])
def test_the_inverse_of_an_ill_conditioned_factor_is_scipys_at_any_size(n):
    turns = np.linalg.qr(np.random.default_rng(n).standard_normal((3, n, n)))[0]
    factors = np.linalg.cholesky(turns * np.logspace(0, -10, n) @ turns.transpose(0, 2, 1))
    inverses = jax.jit(jax.vmap(triangular_inverse))(factors)
    for factor, inverse in zip(factors, np.asarray(inverses), strict=True):
        exact = scipy.linalg.solve_triangular(factor, np.eye(n), lower=True)
        assert np.linalg.norm(inverse - exact) < 1e-10 * np.linalg.norm(exact)
        assert not np.triu(inverse, 1).any()
