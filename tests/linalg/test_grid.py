import jax
import numpy as np
import pytest

from jadmm.linalg.grid import differences, differences_adjoint, solve_screened
from tests.reference import assert_close


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (6, 5), (1, 4), (3, 4, 2)])
def test_the_grid_maps_agree_with_their_dense_matrices(shape):
    rng = np.random.default_rng(0)
    x, p = rng.standard_normal(shape), rng.standard_normal((len(shape), *shape))
    basis = np.eye(x.size).reshape(*shape, -1)
    parts = [np.diff(basis, axis=k, append=np.take(basis, [-1], k)) for k in range(len(shape))]
    D = np.stack(parts).reshape(-1, x.size)
    got = jax.jit(lambda x, p: (differences(x), differences_adjoint(p), solve_screened(x, 3.0)))
    wanted = (
        D @ x.ravel(),
        D.T @ p.ravel(),
        np.linalg.solve(np.eye(x.size) + 3 * D.T @ D, x.ravel()),
    )
    assert_close([np.ravel(part) for part in got(x, p)], list(wanted), 1e-13)
