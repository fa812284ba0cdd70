"""The ready-made problems on data as people have it, judged by outside solvers in more digits."""

import cvxpy as cp
import numpy as np
import pytest

import jadmm
from tests import raw_tables as raw
from tests.raw_sweep import FIVE, SOLVERS

NAMES = ("lasso", *FIVE)
# Every batch has this many tables, so that one compilation serves all the seeds.
COUNT = 2 * len(raw.KINDS)


def _check(name, dtype, batches):
    shape, ends = raw.WIDE if name == "basis_pursuit" else raw.TALL, []
    for first in range(0, batches * COUNT, COUNT):
        seeds = range(first, first + COUNT)
        tables = [raw.table(seed, shape) for seed in seeds]
        found, _ = SOLVERS[name](tables, np.dtype(dtype))
        ends += zip(seeds, (table.kind for table in tables), found, strict=True)
    assert [end for end in ends if end[2] != "solved"] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_few_tables_in_float32(name):
    _check(name, "float32", 1)


@pytest.mark.parametrize(
    ("shape", "seeds"),
    [
        (raw.TALL, [123, 277, 781, 935, 1068, 1544, 1733]),
        pytest.param(raw.WIDE, [407, 540, 589, 778, 1128, 1548, 1653], marks=pytest.mark.slow),
    ],
)
def test_a_fit_that_plain_rounding_would_spoil_is_solved(shape, seeds):
    # Cubes of years, and exact fits beside a common offset.
    tables = [raw.table(seed, shape) for seed in seeds * 2]
    assert set(SOLVERS["least_absolute_deviations"](tables, np.dtype("float32"))[0]) == {"solved"}


def test_a_pursuit_whose_newton_steps_cycle_is_solved():
    tables = [
        raw.table(seed, raw.WIDE, "units") for seed in [1880, 1904, 2370, 3244, 4359, 5085, 5103]
    ]
    assert set(SOLVERS["basis_pursuit"](2 * tables, np.dtype("float32"))[0]) == {"solved"}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_many_tables_in_float64(name):
    _check(name, "float64", 7)


@pytest.mark.slow
@pytest.mark.parametrize("table", raw.SKLEARN)
@pytest.mark.parametrize("name", NAMES)
def test_scikit_learn_s_tables_in_float32(name, table):
    tables = [raw.sklearn_table(table, level) for level in (0.1, 0.4, 0.7)]
    assert SOLVERS[name](tables, np.dtype("float32"))[0] == ["solved"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group_lasso", "generalized_lasso", "sparse_logistic"])
def test_columns_that_share_a_large_offset(name):
    rng = np.random.default_rng(0)
    G = rng.standard_normal((8, 120, 10))
    b = G[..., 0] - G[..., 1] + 0.5 * rng.standard_normal((8, 120))
    data = [G + 5000, np.sign(b) if name == "sparse_logistic" else b, np.ones(8)]
    if name == "generalized_lasso":
        data.append(np.tile(np.diff(np.eye(10), axis=0), (8, 1, 1)))
    data = [np.float32(part) for part in data]
    groups = [raw.groups(10)] if name == "group_lasso" else []
    assert set(raw.verdicts(name, data, getattr(jadmm, name)(*data, *groups))) == {"solved"}


@pytest.mark.slow
def test_trend_filtering_of_a_long_broken_line_in_float32():
    t = np.linspace(0, 1, 300)
    b = np.float32(5 * np.abs(t - 0.4) + 0.2 * np.random.default_rng(0).standard_normal(300))
    data = np.eye(300, dtype="f"), b, np.float32(10), np.diff(np.eye(300, dtype="f"), 2, axis=0)
    x = cp.Variable(300)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - b) / 2 + 10 * cp.norm1(cp.diff(x, 2))))
    found = raw.objective("generalized_lasso", data, jadmm.generalized_lasso(*data).check().x)
    assert found <= best.solve(cp.CLARABEL) * (1 + 1e-3)
