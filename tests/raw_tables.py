"""Seeded tables as people really have them, and judges of an answer that do not use jadmm.

data = instances("lasso", [table(seed, TALL) for seed in range(8)], np.float32)
verdicts("lasso", data, jadmm.lasso(*data))  # ["solved", "stalled", ...]
"""

import warnings
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from sklearn import datasets
from sklearn.linear_model import Lasso

from jadmm import Status

TALL, WIDE = (60, 9), (18, 36)
#: How far above the optimum a converged objective may be, as a share of it.
PROMISE = {"float32": 1e-3, "float64": 1e-6}
# Where the platform has more digits than float64, the judges use them.
_LONG = np.longdouble


class Table(NamedTuple):
    """A design, a response, labels ±1, and where lam lies in its range, from 0 to 1."""

    kind: str
    A: np.ndarray
    b: np.ndarray
    labels: np.ndarray
    level: float


def _units(rng, A):
    A *= 10 ** rng.uniform(-4, 4, A.shape[1])


def _offsets(rng, A):
    A += 10 ** rng.uniform(2, 4) * (rng.uniform(0.5, 2, A.shape[1]) if rng.random() < 0.5 else 1)


def _wild(rng, A):
    A[rng.integers(len(A)), rng.integers(A.shape[1])] *= 10 ** rng.uniform(3, 8)


def _dummies(rng, A):
    A[:, -4:-1], A[:, -1] = np.eye(3)[rng.permutation(len(A)) % 3], 1


def _years(rng, A):
    powers = np.arange(rng.integers(3, 5))
    A[:, powers] = rng.integers(1990, 2025, (len(A), 1)).astype(float) ** powers[None]


def _duplicates(rng, A):
    first, second = rng.choice(A.shape[1], 2, replace=False)
    A[:, second] = A[:, first] * rng.choice([1, 1, -2])


_FAULTS = {
    "units": _units,
    "offsets": _offsets,
    "wild": _wild,
    "dummies": _dummies,
    "years": _years,
    "duplicates": _duplicates,
}
KINDS = (*_FAULTS, "mixture")
SKLEARN = ("wine", "breast_cancer", "diabetes")


def table(seed, shape=TALL, kind=None):
    """A table of one of `KINDS`, which the seeds take in turn unless `kind` is given."""
    kind = kind or KINDS[seed % len(KINDS)]
    rng = np.random.default_rng([seed, *shape])
    A = rng.standard_normal(shape)
    names = [kind]
    if kind == "mixture":
        names = rng.choice(["offsets", "units", "wild", "dummies", "years", "duplicates"], 3, False)
    for name in ("offsets", "units", "dummies", "years", "wild", "duplicates"):
        if name in names:
            _FAULTS[name](rng, A)
    centred = A - np.median(A, axis=0)
    spread = np.percentile(np.abs(centred), 80, axis=0)
    standard = np.clip(centred / np.where(spread > 0, spread, 1), -5, 5)
    signal = standard @ (rng.standard_normal(shape[1]) * (rng.random(shape[1]) < 0.5))
    noisy = signal + 10 ** rng.uniform(-1.5, 0.3) * rng.standard_normal(shape[0])
    b = (noisy + rng.choice([0, 0, 10])) * 10 ** rng.uniform(-2, 3)
    labels = np.where(signal + rng.logistic(size=shape[0]) > 0, 1.0, -1.0)
    return Table(kind, A, b, labels, rng.random())


def sklearn_table(name, level=0.5):
    """One of `SKLEARN`, as it comes."""
    options = {"scaled": False} if name == "diabetes" else {}
    A, b = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    return Table(name, A, b.astype(float), np.where(b > b.mean(), 1.0, -1.0), level)


def groups(n):
    """The groups of every group lasso here: neighbours, in threes."""
    return [list(range(start, min(start + 3, n))) for start in range(0, n, 3)]


def _lam(table, b):
    """From far below the weakest column's pull on b, up to the strongest's."""
    pulls = np.linalg.norm(table.A, axis=0) * np.linalg.norm(b) / len(b) ** 0.5
    return (1e-4 * pulls.min()) ** (1 - table.level) * pulls.max() ** table.level


def instance(name, table, dtype):
    """The arguments of ``jadmm.<name>``, less the groups, rounded to the dtype."""
    A, b = table.A, table.labels if name == "sparse_logistic" else table.b
    data = [A, b]
    if name == "basis_pursuit":
        A = (A if len(A) < A.shape[1] else A.T).astype(dtype).astype(float)
        data = [A, A @ np.resize(b, A.shape[1])]
        if A.shape == table.A.shape and table.level < 0.5:
            data[1] = b
    elif name != "least_absolute_deviations":
        data.append(_lam(table, b))
    if name == "generalized_lasso":
        data.append(np.diff(np.eye(A.shape[1]), axis=0))
    return tuple(np.asarray(part, dtype) for part in data)


def instances(name, tables, dtype):
    """`instance` for tables of one shape, stacked."""
    return tuple(map(np.stack, zip(*(instance(name, t, dtype) for t in tables), strict=True)))


def objective(name, data, x, free=0):
    """The true objective at x, for one instance whose last `free` entries have no penalty."""
    A, b, *rest = (np.asarray(part, _LONG) for part in data)
    x = np.asarray(x).astype(_LONG)
    if name == "basis_pursuit":
        return float(np.abs(x).sum())
    if name == "least_absolute_deviations":
        return float(np.abs(A @ x - b).sum())
    fit, x = A @ x, x[: len(x) - free]
    if name == "sparse_logistic":
        return float(np.logaddexp(0, -b * fit).sum() + rest[0] * np.abs(x).sum())
    if name == "group_lasso":
        norm = sum(np.sqrt((x[group] ** 2).sum()) for group in groups(len(x)))
    else:
        norm = np.abs(rest[1] @ x if name == "generalized_lasso" else x).sum()
    return float(((fit - b) ** 2).sum() / 2 + rest[0] * norm)


def basis(M):
    """A T for which MT is orthonormal, without the directions that M sends to zero."""
    norms = np.linalg.norm(M, axis=0)
    T = np.diag(1 / np.where(norms > 0, norms, 1))
    _, values, Vt = np.linalg.svd(M @ T, full_matrices=False)
    kept = values > 1e-14 * values[0]
    return T @ (Vt[kept].T / values[kept])


def times(M, T):
    return (M.astype(_LONG) @ T.astype(_LONG)).astype(float)


def _clarabel(P, q, blocks, cones):
    """Minimise ½vᵀPv + qᵀv with h − Gv in the cones, for the pairs (G, h) in `blocks`."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    G, h = map(np.concatenate, zip(*blocks, strict=True))
    P = sp.csc_matrix(np.triu(np.pad(P, (0, len(q) - len(P)))))
    found = clarabel.DefaultSolver(P, q, sp.csc_matrix(G), h, cones, settings).solve()
    return np.nan_to_num(found.x)


def _improved(name, data, x, free):
    """A better x, from Clarabel in a basis around x in which every term is of size 1."""
    A, b, *rest = data
    n = A.shape[1]
    size = objective(name, data, x, free) or 1.0
    fit = A.astype(_LONG) @ x
    if name == "least_absolute_deviations":
        A, D, centre, pull, size = A[:0], A / size, (fit - b) / size, np.zeros(0), 1.0
    else:
        D = (rest[1] if name == "generalized_lasso" else np.eye(n - free, n)) * rest[0] / size
        centre, pull = D.astype(_LONG) @ x, (fit - b).astype(float)
    if name == "sparse_logistic":
        # One Newton step. The caller searches along it.
        wrong = np.exp(-np.logaddexp(0, b * fit)).astype(float)
        root = np.sqrt(np.maximum(wrong * (1 - wrong), 1e-40))
        A, pull = root[:, None] * A, -b * wrong / root
    T = basis(np.vstack([A / size**0.5, D]))
    AT, DT, centre = times(A, T) / size**0.5, times(D, T), centre.astype(float)
    sets = groups(n - free) if name == "group_lasso" else [[row] for row in range(len(D))]
    bounds = np.eye(len(sets))
    blocks = [
        (-np.block([[0 * DT[:1], bounds[[k]]], [DT[rows], 0 * bounds[[k] * len(rows)]]]), h)
        for k, rows in enumerate(sets)
        for h in [np.r_[0, centre[rows]]]
    ]
    cones = [clarabel.SecondOrderConeT(1 + len(rows)) for rows in sets]
    q = np.r_[AT.T @ pull / size**0.5, np.ones(len(sets))]
    return x + T.astype(_LONG) @ _clarabel(AT.T @ AT, q, blocks, cones)[: T.shape[1]]


def _pursued(A, b):
    T = basis(A.T)
    rows, target = times(T.T, A), times(T.T, b)
    unit, n = np.linalg.norm(target) or 1.0, A.shape[1]
    blocks = [(np.hstack([rows, -rows]), target / unit), (-np.eye(2 * n), np.zeros(2 * n))]
    cones = [clarabel.ZeroConeT(len(rows)), clarabel.NonnegativeConeT(2 * n)]
    parts = _clarabel(np.zeros((0, 0)), np.ones(2 * n), blocks, cones)
    return unit * (parts[:n] - parts[n:])


def minimiser(name, data, free=0):
    """The best x that outside solvers find for one instance, on the data exactly as given."""
    data = [np.asarray(part, float) for part in data]
    if name == "basis_pursuit":
        return _pursued(*data)

    def value(x):
        return objective(name, data, x, free)

    x = np.zeros(data[0].shape[1], _LONG)
    if name == "lasso" and data[2] > 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitted = Lasso(float(data[2]) / len(data[1]), fit_intercept=False).fit(*data[:2])
        x = min(x, fitted.coef_.astype(_LONG), key=value)
    for _ in range(60):
        before, move = value(x), _improved(name, data, x, free) - x
        x = min((x + t * move for t in (0, *2.0 ** np.arange(-12, 8))), key=value)
        if before - value(x) <= 1e-12 * before:
            break
    return x


def optimum(name, data, free=0):
    """The least objective that outside solvers find for one instance."""
    return objective(name, data, minimiser(name, data, free), free)


def allowance(name, data, best, promise=None):
    """How far above the optimum `best` a converged objective may be."""
    dtype, b = data[0].dtype, np.asarray(data[1], float)
    sizes = {"basis_pursuit": 0, "least_absolute_deviations": np.abs(b).sum()}
    return (promise or PROMISE[dtype.name]) * best + np.finfo(dtype).eps * sizes.get(name, b @ b)


def _exact_fit(b):
    """A misfit so small, at 54 roundings of b in float32, that the optimum counts as zero."""
    return np.finfo(b.dtype).eps ** 0.75 * np.abs(b).sum(dtype=float)


def verdict(status, value, best, allowed, start):
    """One word: solved, stalled or max_iter, which keep the promise, or how it is broken."""
    if status == Status.CONVERGED:
        return "solved" if value - best <= allowed else "wrong"
    if status not in (Status.STALLED, Status.MAX_ITER):
        return Status(int(status)).name.lower()
    return Status(int(status)).name.lower() if value <= start + allowed else "worse"


def verdicts(name, data, solution, promise=None, counts=None):
    """The `verdict` on each instance of a stacked batch that was started from zero.

    `counts` holds the whole numbers that were its `sample_weight`.
    """
    found, free = [], int(solution.intercept is not None)
    for i, (x, status) in enumerate(
        zip(*map(np.asarray, (solution.x, solution.status)), strict=True)
    ):
        one = [part[i] for part in data]
        if free:
            x, one[0] = np.append(x, solution.intercept[i]), np.pad(one[0], [(0, 0), (0, 1)])
            one[0][:, -1] = 1
        if counts is not None:
            one[:2] = (np.repeat(part, counts[i], axis=0) for part in one[:2])
        value, start = (objective(name, one, at, free) for at in (x, 0 * x))
        best = optimum(name, one, free)
        if name == "basis_pursuit":
            # Zero is not feasible, and feasibility is judged row by row.
            A, b, start = one[0].astype(_LONG), one[1], np.inf
            terms = np.abs(A) @ np.abs(x) + np.abs(b)
            if (np.abs(A @ x - b) > PROMISE[b.dtype.name] * terms).any():
                value = np.inf
        if name == "least_absolute_deviations" and value <= _exact_fit(one[1]):
            value = 0
        found.append(verdict(status, value, best, allowance(name, one, best, promise), start))
    return found
