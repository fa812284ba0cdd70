"""The QP workloads, and the float64 residuals that judge every solver."""

import pathlib
from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-6


class QP(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def astype(self, dtype):
        return QP(*(np.asarray(array, dtype) for array in self))

    def take(self, index):
        """Some instances of a batch, or one if `index` is an integer."""
        ranks = (2, 1, 2, 1, 1)
        return QP(*(a[index] if a.ndim > rank else a for a, rank in zip(self, ranks, strict=True)))


def _times(A, x):
    return np.einsum("...mn,...n->...m", A, x)


def errors(problem, x, y, relative=False):
    """The largest of primal residual, dual residual and gap for each instance, in float64.

    With `relative`, each is divided by one plus the largest of the terms that make it.
    """
    P, q, A, lower, upper = QP(*problem).astype(np.float64)
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    Px, Ax, At_y = _times(P, x), _times(A, x), _times(A.swapaxes(-1, -2), y)
    support = (y * np.where(y > 0, upper, np.where(y < 0, lower, 0))).sum(-1, keepdims=True)
    gap = [(x * Px).sum(-1, keepdims=True), (q * x).sum(-1, keepdims=True), support]

    def error(residual, *terms):
        size = np.max([np.abs(term).max(-1, initial=0) for term in np.broadcast_arrays(*terms)], 0)
        return np.abs(residual).max(-1, initial=0) / (1 + relative * size)

    primal = error(Ax - np.clip(Ax, lower, upper), Ax)
    return np.max([primal, error(Px + q + At_y, Px, q, At_y), error(sum(gap), *gap)], 0)


def random(count=1024, seed=0, n=32, m=32):
    """Feasible problems that each have their own P and A."""
    rng = np.random.default_rng(seed)
    L, A = rng.standard_normal((count, n, n)), rng.standard_normal((count, m, n))
    P = L @ L.swapaxes(-1, -2) + 0.1 * np.eye(n)
    upper = _times(A, rng.standard_normal((count, n))) + rng.random((count, m))
    return QP(P, rng.standard_normal((count, n)), A, np.full(m, -np.inf), upper)


def walking_sequence(data: pathlib.Path):
    """The 30 consecutive steps of a walking controller, which share P and A."""
    paths = (data / "walking").glob("*.npz")
    steps = [np.load(path) for path in sorted(paths, key=lambda p: (len(p.name), p.name))]
    q, upper = (np.stack([step[name] for step in steps]) for name in "qh")
    return QP(steps[0]["P"], q, steps[0]["G"], np.full(upper.shape[1], -np.inf), upper)


def walking(data: pathlib.Path, count=4096, seed=0):
    """Random convex mixes of neighbouring steps."""
    steps, rng = walking_sequence(data), np.random.default_rng(seed)
    first, share = rng.integers(len(steps.q) - 1, size=count), rng.random((count, 1))
    q, upper = (share * v[first] + (1 - share) * v[first + 1] for v in (steps.q, steps.upper))
    return steps._replace(q=q, upper=upper)


def maros_meszaros(path: pathlib.Path):
    """One problem of the Maros-Meszaros set, dense, without its objective's constant."""
    from scipy.io import loadmat

    data = loadmat(path)
    q, lower, upper = (data[name].astype(float).ravel() for name in "qlu")
    # Some files hold their 1e20 less a rounding error.
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    return QP(data["P"].toarray(), q, data["A"].toarray(), lower, upper).astype(np.float64)
