"""The promise of `CONVERGED` for the problems with no design matrix, on inputs from raw tables.

Each judge works in NumPy float64 on the data as they were rounded. It returns the objective at the
answer, a lower bound on the optimum, the objective at the start, and the data's own rounding.
"""

import clarabel
import jax
import numpy as np
import pytest

import jadmm
from jadmm import prox
from tests import raw_tables
from tests.raw_tables import PROMISE, _clarabel, verdict
from tests.reference import assert_close

DTYPES = [np.float32, np.float64]


def _covariance(table):
    # A constant column would leave the objective with no lower bound.
    S = np.cov(table.A.T) + np.diag(np.ptp(table.A, axis=0) == 0)
    sizes = np.abs(S[np.triu_indices(len(S), 1)])
    least = 1e-2 * np.quantile(sizes[sizes > 0], 0.5)
    return S, least ** (1 - table.level) * sizes.max() ** table.level


def _log_det(M):
    root = np.sqrt(np.abs(np.diag(M)))
    values = np.linalg.eigvalsh(M / np.outer(root, root))
    return np.log(values).sum() + 2 * np.log(root).sum() if values[0] > 0 else -np.inf


def _graphical_objective(S, lam, X):
    return (S * X).sum() - _log_det(X) + lam * np.abs(X - np.diag(np.diag(X))).sum()


def _judge_graphical_lasso(S, lam, solution, eps):
    # Weak duality makes a bound of any multiplier within ±lam, whoever found it.
    y = np.clip(jadmm.graphical_lasso(S, lam).dual, -lam, lam) * (1 - np.eye(len(S)))
    value, start = (_graphical_objective(S, lam, X) for X in (solution.x, np.diag(1 / np.diag(S))))
    return value, len(S) + _log_det(S + y), start, len(S), 0


def _judge_toeplitz_covariance(M, solution, eps):
    n, unit, X = len(M), np.linalg.norm(M), solution.x
    lags = np.abs(np.subtract.outer(range(n), range(n)))
    basis = (lags[..., None] == np.arange(n)).astype(float)
    flat, (i, j) = basis.reshape(-1, n), np.tril_indices(n)
    cone = -basis[i, j] * np.where(i == j, 1, 2**0.5)[:, None], np.zeros(len(i))
    cones = [clarabel.PSDTriangleConeT(n)]
    t = _clarabel(flat.T @ flat, -flat.T @ M.ravel() / unit, [cone], cones)
    best = ((unit * t[lags] - M) ** 2).sum() / 2
    feasible = np.linalg.eigvalsh(X)[0] >= -4 * n * eps * unit
    return ((X - M) ** 2).sum() / 2 if feasible else np.inf, best, np.inf, best, eps * unit**2


def _signal(table):
    y = table.A.T.ravel()
    return y, np.median(np.abs(np.diff(y))) * 10 ** (4 * table.level - 2)


def _judge_total_variation(y, lam, solution, eps):
    y, x = y.astype(np.longdouble), solution.x.astype(np.longdouble)
    axes = range(y.ndim)

    def objective(x):
        return ((x - y) ** 2).sum() / 2 + lam * sum(np.abs(np.diff(x, axis=k)).sum() for k in axes)

    # Weak duality again.
    p = np.clip(jadmm.total_variation(y.astype(float), lam, ndim=y.ndim).dual, -lam, lam)
    p = [np.delete(np.asarray(p[k], y.dtype), -1, k) for k in axes]
    moved = sum(np.diff(p[k], axis=k, prepend=0, append=0) for k in axes)
    best = sum((p[k] * np.diff(y, axis=k)).sum() for k in axes) - (moved**2).sum() / 2
    return objective(x), best, objective(y), best, eps**2 * (y**2).sum()


def _box_and_halfspace(table):
    """The range of some rows, a plane that cuts or misses it, and a point further out."""
    lower, upper = table.A[1:].min(0), table.A[1:].max(0)
    a = table.labels[: len(lower)] * np.linspace(1, 2, len(lower))
    least, most = np.minimum(a * lower, a * upper).sum(), np.maximum(a * lower, a * upper).sum()
    v = (lower + upper) / 2 + (upper - lower) * table.b[: len(a)] / np.abs(table.b).mean()
    return lower, upper, a, least + (most - least) * (table.level - 0.3), v


def _sets(lower, upper, a, c):
    return prox.Box(lower, upper), prox.Halfspace(a, c)


def _judge_closest_points(lower, upper, a, c, x0, solution, eps):
    best = max(np.minimum(a * lower, a * upper).sum() - c, 0) / np.linalg.norm(a)
    x, size = solution.x, np.linalg.norm(np.maximum(-lower, upper))
    value = max(a @ x - c, 0) / np.linalg.norm(a) if (np.clip(x, lower, upper) == x).all() else None
    start = max(a @ np.clip(x0, lower, upper) - c, 0) / np.linalg.norm(a)
    # Sets that meet have a tolerance on the point's own size.
    return value, best, start, best or np.linalg.norm(x), 16 * eps * size


def _judge_project_intersection(lower, upper, a, c, v, solution, eps):
    def nearest(price):
        return np.clip(v - price * a, lower, upper)

    low, high = 0, 4 * np.abs(np.r_[v, lower, upper]).max()
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if a @ nearest(middle) > c else (low, middle)
    x, rounding = solution.x, 16 * eps * np.linalg.norm(v)
    best, terms = np.linalg.norm(nearest(high) - v), np.abs(x) + np.abs(v)
    promise = PROMISE["float32" if eps > 1e-10 else "float64"]
    # The halfspace mixes the entries, so each carries one rounding of the largest.
    leeway = promise * terms + eps * max(np.linalg.norm(x), np.linalg.norm(v))
    inside = (np.abs(np.clip(x, lower, upper) - x) <= leeway).all()
    return np.linalg.norm(x - v) if inside else np.inf, best, np.inf, best, rounding


def _meeting(table):
    return _box_and_halfspace(table._replace(level=0.31 + table.level / 2))


PROBLEMS = {
    "graphical_lasso": (_covariance, jadmm.graphical_lasso, _judge_graphical_lasso),
    "toeplitz_covariance": (
        lambda table: (table.A.T @ table.A / len(table.A),),
        jadmm.toeplitz_covariance,
        _judge_toeplitz_covariance,
    ),
    "signal": (_signal, jadmm.total_variation, _judge_total_variation),
    "image": (
        lambda table: (table.A, _signal(table)[1]),
        lambda y, lam: jadmm.total_variation(y, lam, ndim=2),
        _judge_total_variation,
    ),
    "closest_points": (
        _box_and_halfspace,
        jax.vmap(lambda *data: jadmm.closest_points(*_sets(*data[:4]), data[4])),
        _judge_closest_points,
    ),
    "project_intersection": (
        _meeting,
        jax.vmap(lambda *data: jadmm.project_intersection(_sets(*data[:4]), data[4])),
        _judge_project_intersection,
    ),
}


def verdicts(name, seeds, dtype):
    make, solve, judge = PROBLEMS[name]
    parts = zip(*(make(raw_tables.table(seed)) for seed in seeds), strict=True)
    data = [np.stack(part).astype(dtype) for part in parts]
    solution, found = jax.device_get(solve(*data)), []
    for i, status in enumerate(solution.status):
        one = jax.tree.map(lambda leaf, i=i: leaf[i].astype(float), (*data, solution))
        value, best, start, size, rounding = judge(*one, float(np.finfo(dtype).eps))
        allowed = PROMISE[np.dtype(dtype).name] * size + rounding
        found.append(verdict(status, value, best, allowed, start))
    return found


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("batches", [1, pytest.param(6, marks=pytest.mark.slow)])
def test_raw_inputs_are_solved(batches, name, dtype):
    found = [v for k in range(batches) for v in verdicts(name, range(14 * k, 14 * k + 14), dtype)]
    assert set(found) == {"solved"}


def test_the_inverse_covariance_of_a_year_and_its_cube_is_found_in_float32():
    seeds = [11, 158, 683, 886, 949, 984, 1292, 1327, 1523, 1705, 1964, 1985, 951, 1049]
    assert set(verdicts("graphical_lasso", seeds, np.float32)) == {"solved"}


def test_an_inverse_covariance_beyond_float32_is_stalled_and_still_definite():
    # Duplicates of a huge column, and last an inverse that is beyond the certificate's own digits.
    seeds = [433, 1007, 1364, 1714, 1938] * 3
    assert set(verdicts("graphical_lasso", seeds[:14], np.float32)) == {"stalled"}


def _homogeneous(A, b):
    """Each solver as a function of its data's unit, with the degree of its objective."""
    groups, D = [[0, 1], [2, 3, 4]], np.diff(np.eye(A.shape[1], dtype=A.dtype), axis=0)
    return {
        "image": (lambda u, **k: jadmm.total_variation(A * u, u / 3, ndim=2, **k), 2),
        "toeplitz": (lambda u, **k: jadmm.toeplitz_covariance(A[:6] * u, **k), 2),
        "group": (lambda u, **k: jadmm.group_lasso(A, b * u, u, groups, intercept=True, **k), 2),
        "generalized": (lambda u, **k: jadmm.generalized_lasso(A, b * u, u, D, **k), 2),
        "deviations": (lambda u, **k: jadmm.least_absolute_deviations(A, b * u, **k), 1),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["image", "toeplitz", "group", "generalized", "deviations"])
def test_data_whose_squares_leave_the_dtype_are_solved_like_any_other(name):
    rng = np.random.default_rng(0)
    solve, degree = _homogeneous(*(rng.standard_normal(s, np.float32) for s in ((12, 6), 12)))[name]
    plain = solve(np.float32(1), history=True).check()
    for unit in np.float32([2**-90, 2**-40, 2**40, 2**90]):
        found, u = solve(unit, history=True).check(), float(unit)
        assert_close((found.x / u, found.state.x / u), (plain.x, plain.state.x), 1e-3)
        assert_close(found.dual / u ** (degree - 1), plain.dual, 1e-2)
        if 1e-30 < u**degree < 1e30:
            assert_close(found.objective / u**degree, plain.objective, 1e-4)
            assert found.objective in found.history.objective
    again = solve(unit, warm_start=found).check()
    assert again.iterations < plain.iterations


@pytest.mark.parametrize("dtype", DTYPES)
def test_graphical_lasso_solves_the_breast_cancer_covariance(dtype):
    S = np.cov(raw_tables.sklearn_table("breast_cancer").A.T)
    X = np.asarray(jadmm.graphical_lasso(S.astype(dtype), 0.01).check().x, float)
    error = _graphical_objective(S, 0.01, X) + 88.70636
    assert abs(error) < 1e-5 + len(S) * PROMISE[np.dtype(dtype).name]
