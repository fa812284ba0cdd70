"""Each kind of linear map against its dense matrix, and the factor that ADMM caches."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

from jadmm.linalg.compressed import ByColumns
from jadmm.linalg.maps import as_map
from jadmm.linalg.pencil import Pencil
from tests.reference import assert_close

rng = np.random.default_rng(0)
A = rng.standard_normal((7, 5)) * (rng.random((7, 5)) < 0.6)
x, y = rng.standard_normal(5), rng.standard_normal(7)
KINDS = {
    "dense": lambda: A.tolist(),
    "function": lambda: lambda x: A @ x,
    "scipy": lambda: scipy.sparse.csr_array(A),
    "padded bcoo": lambda: sparse.BCOO.fromdense(A, nse=30),
    "bcsr": lambda: sparse.BCSR.fromdense(A),
    "csr": lambda: sparse.CSR.fromdense(A),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_map_has_its_matrix_s_products_and_norm(kind):
    linear = as_map("A", KINDS[kind]())
    assert_close((linear(x), linear.adjoint(y, x)), (A @ x, A.T @ y), 1e-13)
    assert 1 <= linear.norm(x) / np.linalg.norm(A, 2) <= 1.03


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_norm_of_differences_is_bounded_in_float32(unit):
    # Constant vectors are in the null space, and the top of the spectrum is crowded.
    linear = as_map("A", lambda x: unit * (x[1:] - x[:-1]))
    assert 2 <= linear.norm(np.zeros(5000, np.float32)) / unit <= 2.06


def test_one_pencil_solves_a_singular_system_at_every_rho():
    H, G = 1e6 * A[:2].T @ A[:2], A[2:4].T @ A[2:4]
    pencil, rhs = Pencil.of(H, G), (H + 1e6 * G) @ x
    for rho in (1e3, 1e6, 1e9):
        assert_close((H + rho * G) @ pencil.solve(rhs, rho), rhs, 1e-9)


def from_the_end():
    """A with some places counted from the end, and two entries that are outside it."""
    places = np.argwhere(A)
    entries = np.r_[A[A != 0], 9, 9]
    places[::2, 0] -= A.shape[0]
    places[::3, 1] -= A.shape[1]
    return sparse.BCOO((entries, np.r_[places, [[-8, 0], [0, -6]]]), shape=A.shape)


def test_negative_indices_count_from_the_end():
    matrix = from_the_end()
    np.testing.assert_array_equal(matrix.todense(), A)
    for linear in (as_map("A", matrix), ByColumns.of("A", matrix)):
        assert_close((linear(x), linear.adjoint(y, x)), (A @ x, A.T @ y), 1e-13)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "traced"])
def test_the_columns_of_a_matrix_with_negative_indices_can_be_picked(wrap):
    index = np.array([4, 0, 2], np.int32)

    def product(matrix):
        return jax.device_put(ByColumns.of("A", matrix)).chosen(index, A.size)[0](x[:3])

    assert_close(wrap(product)(from_the_end()), A[:, index] @ x[:3], 1e-13)
