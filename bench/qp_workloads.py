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


def predictive(count=256, seed=0, steps=10, states=12, inputs=4):
    """Control of x⁺ = Fx + Gu from Gaussian starts. The variables are all states, then all inputs.

    The first rows say that the first state is F·start + G·u, so they hold the only private data.
    """
    rng = np.random.default_rng(seed)
    F = np.eye(states) + 0.1 * rng.standard_normal((states, states))
    F /= max(1, np.abs(np.linalg.eigvals(F)).max())
    G, eye = 0.3 * rng.standard_normal((states, inputs)), np.eye(steps)
    motion = np.eye(steps * states) - np.kron(np.eye(steps, k=-1), F)
    limits = np.eye(steps * inputs, steps * (states + inputs), steps * states)
    A = np.vstack([np.hstack([motion, -np.kron(eye, G)]), limits])
    weights = np.tile(10.0 * (np.arange(states) < states // 2), steps)
    P = np.diag(np.r_[weights, np.full(len(limits), 0.1)])
    upper = np.tile(np.r_[np.zeros(len(motion)), np.full(len(limits), 0.5)], (count, 1))
    problem = QP(P, np.zeros((count, len(P))), A, -upper, upper)
    return started(problem, rng.standard_normal((count, states)))


def started(problem, starts):
    """A `predictive` problem from other starting states."""
    states, lower, upper = starts.shape[1], problem.lower.copy(), problem.upper.copy()
    F = -problem.A[states : 2 * states, :states]
    lower[:, :states] = upper[:, :states] = starts @ F.T
    return problem._replace(lower=lower, upper=upper)


def long_horizon(count=32, seed=0):
    return predictive(count, seed, steps=50)


def portfolio(count=1024, seed=0, n=100):
    """Fully invested, with at most a tenth in any asset, under a factor model of risk."""
    rng = np.random.default_rng(seed)
    factors = 0.1 * rng.standard_normal((n, 10))
    P = factors @ factors.T + np.diag(rng.uniform(0.005, 0.05, n))
    A, q = np.vstack([np.ones(n), np.eye(n)]), 0.02 * rng.standard_normal((count, n))
    return QP(P, q, A, np.r_[1, np.zeros(n)], np.r_[1, np.full(n, 0.1)])


def assignment(count=1024, seed=0, size=8):
    """Linear programs over the doubly stochastic matrices."""
    eye, ones, n = np.eye(size), np.ones((1, size)), size * size
    A, sums = np.vstack([np.kron(eye, ones), np.kron(ones, eye), np.eye(n)]), np.ones(2 * size)
    q = np.random.default_rng(seed).random((count, n))
    return QP(np.zeros((n, n)), q, A, np.r_[sums, np.zeros(n)], np.r_[sums, np.full(n, np.inf)])


def margins(count=512, seed=0, n=50, features=16):
    """Duals of support-vector machines with C = 1, each on its own noisily labelled points."""
    rng = np.random.default_rng(seed)
    points, normal = (rng.standard_normal((count, k, features)) for k in (n, 1))
    scores = (points * normal).sum(-1) / features**0.5
    labels = np.sign(scores + 0.5 * rng.standard_normal((count, n)))
    signed = labels[..., None] * points
    A = np.concatenate([labels[:, None], np.tile(np.eye(n), (count, 1, 1))], 1)
    P = signed @ signed.swapaxes(1, 2)
    return QP(P, -np.ones((count, n)), A, np.zeros(n + 1), np.r_[0, np.ones(n)])


def safety(count=16384, seed=0, n=4, m=8):
    """Projections of a point, each on its own half-spaces."""
    rng = np.random.default_rng(seed)
    q, A = rng.standard_normal((count, n)), rng.standard_normal((count, m, n))
    return QP(np.eye(n), q, A, np.full(m, -np.inf), rng.random((count, m)))


#: All but `walking`, which needs its files.
GENERATED = {
    make.__name__: make
    for make in (random, predictive, long_horizon, portfolio, assignment, margins, safety)
}


def maros_meszaros(path: pathlib.Path):
    """One problem of the Maros-Meszaros set, dense, without its objective's constant."""
    from scipy.io import loadmat

    data = loadmat(path)
    q, lower, upper = (data[name].astype(float).ravel() for name in "qlu")
    # Some files hold their 1e20 less a rounding error.
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    return QP(data["P"].toarray(), q, data["A"].toarray(), lower, upper).astype(np.float64)
