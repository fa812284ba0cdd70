import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jadmm
from jadmm.linalg import lapack


def definite(*shape):
    root = np.random.default_rng(0).normal(size=(*shape, shape[-1]))
    return root @ root.mT / shape[-1] + np.eye(shape[-1])


REBUILT = {
    lapack.cholesky: lambda L: L @ L.mT,
    lapack.eigh: lambda out: out[1] * out[0][..., None, :] @ out[1].mT,
    lapack.svd: lambda out: out[0] * out[1][..., None, :] @ out[2],
    lapack.qr: lambda out: out[0] @ out[1],
    lapack.lu: lambda out: np.take_along_axis(
        (np.tril(out[0], -1) + np.eye(out[0].shape[-1])) @ np.triu(out[0]),
        np.argsort(out[1])[..., None],
        -2,
    ),
}
# jaxlib's own estimates of the work on an n×n matrix, over n³.
WORK = {"potrf": 1 / 3, "syevd": 5, "gesdd": 10, "geqrf": 4 / 3, "orgqr": 4 / 3, "getrf": 1}


def lapack_calls(fn, *args):
    """The routine and the last operand's shape of each LAPACK call."""
    text = jax.jit(fn).lower(*args).as_text()
    calls = re.findall(r"@lapack_[sd](\w+?)_ffi.*: \((.*)\) ->", text)
    assert calls
    for routine, operands in calls:
        shapes = re.findall(r"tensor<([\dx]+)xf", operands)
        yield routine, [int(n) for n in shapes[routine == "trsm"].split("x")]


@pytest.mark.parametrize("factor", REBUILT, ids=lambda factor: factor.__name__)
def test_nested_batches_are_factored_in_calls_that_jaxlib_does_not_split(factor):
    matrices, mapped = definite(1, 67, 24), jax.vmap(jax.vmap(factor))
    with jadmm.tuning(platform="cpu"):
        out = jax.tree.map(np.asarray, jax.jit(mapped)(matrices))
        for routine, (*batch, _, n) in lapack_calls(mapped, matrices):
            assert (math.prod(batch) - 1) * WORK[routine] * n**3 < 200_000
    np.testing.assert_allclose(REBUILT[factor](out), matrices, atol=1e-12)


@pytest.mark.parametrize("inner", [(0, 0), (0, None), (None, 0)])
@pytest.mark.parametrize("outer", [(0, 0), (0, None), (None, 0)])
def test_solves_take_any_mix_of_shared_and_private_arguments(inner, outer):
    def batch(k):
        return (3 if outer[k] == 0 else 1, 14 if inner[k] == 0 else 1)

    def dropped(array):
        return array.squeeze(tuple(k for k in (0, 1) if array.shape[k] == 1))

    matrix, rhs = definite(*batch(0), 32), np.random.default_rng(1).normal(size=(*batch(1), 32, 9))
    args = dropped(np.linalg.cholesky(matrix)), dropped(rhs)
    mapped = jax.vmap(jax.vmap(lapack.cholesky_solve, inner), outer)
    with jadmm.tuning(platform="cpu"):
        x = jax.jit(mapped)(*args)
        for _, (*chunk, n, columns) in lapack_calls(mapped, *args):
            assert (math.prod(chunk) - 1) * n * n * columns < 200_000
    np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=1e-12)


def test_an_accelerator_keeps_the_one_batched_call():
    with jadmm.tuning(platform="cuda"):
        ((_, shape),) = lapack_calls(jax.vmap(lapack.eigh), definite(64, 30))
    assert shape == [64, 30, 30]


def test_derivatives_agree_with_finite_differences():
    def solve(root, rhs):
        lower = lapack.cholesky(root @ root.T)
        unit = functools.partial(lapack.solve_triangular, lower=False, unit_diagonal=True)
        return unit(root, lapack.cholesky_solve(lower, rhs), transpose=True)

    args = jnp.asarray(definite(2, 3)), jnp.arange(6.0).reshape(2, 3)
    check_grads(jax.jit(jax.vmap(solve)), args, order=2)
