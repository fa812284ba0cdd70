"""What every ready-made problem must do, on the instances in `cases`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Status
from tests import contract
from tests.problems.cases import CASES, batch, clarabel
from tests.reference import assert_close, central_difference

COUNT = 24
# Each is a special case of another, and compiling them all for every check takes minutes.
VARIANTS = ("group_lasso", "tv_signal", "tv_image")
every_problem = pytest.mark.parametrize("name", CASES)


@functools.cache
def solved(name):
    data = batch(CASES[name].data, COUNT)
    return data, jax.tree.map(np.asarray, CASES[name].solve(*data).check())


def instance(name):
    """A solver and one instance's data, less any labels, which have no derivative."""
    solve, data = (
        CASES[name].solve,
        tuple(map(np.asarray, CASES[name].data(np.random.default_rng(1)))),
    )
    if name == "sparse_logistic":
        return lambda A, lam, **options: solve(A, data[1], lam, **options), data[::2]
    if name == "generalized_lasso":
        # With redundant rows, x has a kink in D.
        return solve, (*data[:3], data[3][:11])
    return solve, data


def scaled(name, data, scale):
    *powers, last = CASES[name].powers
    return [part * scale**power for part, power in zip(data, powers, strict=True)], scale**last


@every_problem
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_agrees_with_clarabel_at_any_scale(name):
    data, solution = solved(name)
    for i in range(4):
        x, objective = clarabel(CASES[name].model, *(part[i] for part in data))
        assert_close(solution.x[i].ravel(), x, 1e-3)
        np.testing.assert_allclose(solution.objective[i], objective, rtol=1e-5)
    for scale in (1e3, 1e-3):
        moved, unit = scaled(name, data, scale)
        assert_close(CASES[name].solve(*moved).check().x / unit, solution.x, 1e-3)


@pytest.mark.slow
@every_problem
def test_converges_in_float32_at_any_scale(name):
    data, exact = solved(name)
    for scale in (1e3, 1e-3, 1.0):
        moved, unit = scaled(name, data, scale)
        solution = CASES[name].solve(*(part.astype(np.float32) for part in moved)).check()
        assert solution.x.dtype == solution.objective.dtype == np.float32
        assert_close(solution.x / unit, exact.x, 1e-2)
    np.testing.assert_allclose(solution.objective, exact.objective, rtol=2e-4)


def unique_outputs(name, solve):
    """The solver, without a dual that is not unique and so has no difference quotient."""
    if name in ("overlapping_groups", "tv_isotropic", "toeplitz_covariance"):
        return lambda *data, **options: solve(*data, **options).replace(dual=None)
    return solve


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in VARIANTS])
def test_meets_the_contract(name):
    solve, data = instance(name)
    contract.check_batch(solve, data, 1e-4)
    contract.check_nan_fails_alone(solve, data)
    contract.check_one_compilation(solve, data)
    contract.check_warm_start(solve, data, 1e-3)
    contract.check_history(solve, data)
    contract.check_derivatives(unique_outputs(name, solve), data, 1e-4, rtol=1e-20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["sparse_logistic", "basis_pursuit", "tv_isotropic", "graphical_lasso", "toeplitz_covariance"],
)
def test_second_derivatives_in_a_batch_with_a_failed_instance(name):
    solve, (first, *rest) = instance(name)
    rng = np.random.default_rng(2)
    firsts = np.stack([first, first * np.nan])
    direction = [rng.standard_normal(part.shape) * np.abs(part) for part in (first, *rest)]
    direction[0] = np.stack([direction[0], 0 * first])

    def loss(firsts, *rest):
        solution = jax.vmap(lambda first: solve(first, *rest, rtol=1e-20))(firsts)
        x = jnp.where((solution.status != Status.NON_FINITE)[:, None], solution.x.reshape(2, -1), 0)
        return jnp.sum(jnp.sin(x + 1))

    @jax.jit
    def slopes(*data):
        return jax.jvp(jax.grad(loss, range(len(data))), data, tuple(direction))

    wanted = central_difference(lambda *data: slopes(*data)[0], (firsts, *rest), direction, 1e-5)
    gradient, bend = slopes(firsts, *rest)
    assert not gradient[0][1].any()
    assert_close(*(np.concatenate([np.ravel(p) for p in parts]) for parts in (bend, wanted)), 1e-3)
