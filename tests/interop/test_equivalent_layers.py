"""Equivalent models have the same objective. No test here knows an answer beforehand."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

from jadmm.interop.cvxpy import Layer
from tests.problems.equivalent_programs import (
    COUNT,
    FAIR_PRICE,
    FULL_RUNS,
    Outcome,
    assert_equivalent,
    higher_prices,
)

pytestmark = [pytest.mark.slow, pytest.mark.parametrize(("dtype", "batches"), FULL_RUNS)]
N = 4
SHAPE = np.eye(N) + np.eye(N, k=1) / 2


def nearest_point(convert=np.asarray, stored=None, units=(1.0, 1.0, 1.0)):
    """The point nearest to a target in a soft ellipsoid, with caps on its entries.

    The units are those of the caps' rows, of the ellipsoid's cone and of each variable.
    """
    of_rows, of_cone, of_variables = units
    variable, slack = cp.Variable(N), cp.Variable(nonneg=True)
    target, cap, price = cp.Parameter(N, value=stored), cp.Parameter(N), cp.Parameter(nonneg=True)
    x = cp.multiply(of_variables, variable)
    cost = cp.sum_squares(x) - 2 * target @ x + cp.sum(cp.square(target)) + price * slack
    limits = [
        cp.multiply(of_rows, x) <= cp.multiply(of_rows, cap),
        cp.norm(convert(of_cone * SHAPE) @ x) <= of_cone * (1 + slack),
    ]
    return Layer(cp.Problem(cp.Minimize(cost), limits), [target, cap, price], [variable])


def values(batch):
    """Targets outside the ellipsoid, so that no optimum is zero."""
    rng = np.random.default_rng(batch)
    target = rng.standard_normal((COUNT, N))
    target *= rng.uniform(3, 5, (COUNT, 1)) / np.linalg.norm(target, axis=1, keepdims=True)
    return target, rng.uniform(0.1, 1, (COUNT, N)), np.full(COUNT, FAIR_PRICE)


def solve(layer, given, dtype):
    solution = jax.device_get(layer.solve(*(value.astype(dtype) for value in given)))
    return Outcome(solution.status, solution.objective)


plain = functools.cache(nearest_point)


def check(dtype, batches, solve_again):
    pairs = [
        (solve(plain(), values(k), dtype), solve_again(values(k), np.random.default_rng(k)))
        for k in range(batches)
    ]
    assert_equivalent(pairs, dtype)


def test_a_higher_price_on_an_unused_slack(dtype, batches):
    def solve_again(given, rng):
        return solve(plain(), (*given[:2], higher_prices(rng, COUNT)), dtype)

    check(dtype, batches, solve_again)


@pytest.mark.parametrize("changed", ["rows", "cone", "variables"])
def test_other_units(changed, dtype, batches):
    def solve_again(given, rng):
        sizes = {"rows": N, "cone": (), "variables": N}
        units = [10 ** rng.uniform(-3, 3, n) if k == changed else 1.0 for k, n in sizes.items()]
        return solve(nearest_point(units=units), given, dtype)

    check(dtype, batches, solve_again)


def test_a_parameters_stored_value(dtype, batches):
    def solve_again(given, rng):
        return solve(nearest_point(stored=10 * rng.standard_normal(N)), given, dtype)

    check(dtype, batches, solve_again)


def test_a_sparse_matrix(dtype, batches):
    layer = nearest_point(convert=scipy.sparse.csr_array)
    check(dtype, batches, lambda given, rng: solve(layer, given, dtype))


def test_other_neighbours(dtype, batches):
    def solve_again(given, rng):
        kept = np.arange(COUNT) % 2 == 0
        outcomes = []
        for own in (kept, ~kept):
            prices = np.where(own, given[2], rng.choice([np.nan, -1, 0, 1e20], COUNT))
            outcomes.append(solve(plain(), (*given[:2], prices), dtype))
        return Outcome(*(np.where(kept, *parts) for parts in zip(*outcomes, strict=True)))

    check(dtype, batches, solve_again)
