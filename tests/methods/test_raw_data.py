"""The promise of `CONVERGED`, for the general methods on tables as people really have them."""

import jax
import numpy as np
import pytest

import jadmm
from jadmm import prox
from tests import raw_tables
from tests.methods.cases import names

DTYPES = [np.float32, np.float64]
PROMISE = {np.float32: 1e-3, np.float64: 1e-4}
KEPT = {"solved", "stalled", "max_iter"}


def _direct(name):
    return lambda A, b, lam, x0: getattr(jadmm, name)(prox.LeastSquares(A, b), prox.L1(lam), x0)


def _in_blocks(A, b, lam, x0):
    fs = jax.vmap(prox.LeastSquares)(A.reshape(2, -1, len(x0)), b.reshape(2, -1))
    return jadmm.consensus(fs, prox.L1(lam), x0)


LASSOS = {
    "admm": _direct("admm"),
    "admm swapped": lambda A, b, lam, x0: jadmm.admm(prox.L1(lam), prox.LeastSquares(A, b), x0),
    "admm with a table": lambda A, b, lam, x0: jadmm.admm(
        prox.L1(lam), prox.SquaredL2(1.0, b), x0, A=A
    ),
    "douglas_rachford": _direct("douglas_rachford"),
    "peaceman_rachford": _direct("peaceman_rachford"),
    "forward_backward": _direct("forward_backward"),
    "augmented_lagrangian": _direct("augmented_lagrangian"),
    "consensus": _in_blocks,
}


# The kinds of table that float32 may leave unsolved. Methods with no factor of the whole table
# feel its condition in full.
HARD = {"years", "mixture"}
ALSO_HARD = {
    "admm with a table": {"offsets", "units", "wild"},
    "forward_backward": {"offsets"},
    "consensus": {"offsets"},
}


def _check(name, tables, dtype):
    data = raw_tables.instances("lasso", tables, dtype)
    solution = jax.vmap(LASSOS[name])(*data, np.zeros_like(data[0][:, 0]))
    found = raw_tables.verdicts("lasso", data, solution, PROMISE[dtype])
    assert set(found) <= KEPT, found
    unsolved = {t.kind for t, verdict in zip(tables, found, strict=True) if verdict != "solved"}
    excused = HARD | ALSO_HARD.get(name, set()) if dtype is np.float32 else set()
    assert unsolved <= excused


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("shape", "count"),
    [
        (raw_tables.TALL, 7),
        pytest.param(raw_tables.TALL, 70, marks=pytest.mark.slow),
        pytest.param(raw_tables.WIDE, 21, marks=pytest.mark.slow),
    ],
)
def test_admm_keeps_the_promise_and_in_float64_converges(shape, count, dtype):
    _check("admm", [raw_tables.table(seed, shape) for seed in range(count)], dtype)


@pytest.mark.parametrize("name", names([name for name in LASSOS if name != "admm"], quick=[]))
def test_the_other_methods_keep_the_promise(name):
    _check(name, [raw_tables.table(seed) for seed in range(14)], np.float32)


def _years():
    y = np.arange(2000.0, 2020)
    return np.c_[y**0, y, y**2], y - 2010 + np.cos(y)


@pytest.mark.parametrize(
    ("table", "best"),
    [(_years, 5.70916), (lambda: raw_tables.sklearn_table("breast_cancer")[1:3], 24.4403)],
)
def test_admm_solves_years_and_breast_cancer_in_float32(table, best):
    data = [*map(np.float32, table()), np.float32(1)]
    solution = LASSOS["admm"](*data, np.zeros_like(data[0][0])).check()
    assert raw_tables.objective("lasso", data, solution.x) == pytest.approx(best, rel=1e-3)
