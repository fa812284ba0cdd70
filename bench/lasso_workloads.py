"""The four lasso workloads, and the float64 duality gap that judges every solver."""

from typing import NamedTuple

import numpy as np

TOLERANCE = {"float32": 1e-3, "float64": 1e-8}


class Lasso(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    lam: float | np.ndarray  # An array is a path, for one b.

    def astype(self, dtype):
        return Lasso(self.A.astype(dtype), self.b.astype(dtype), self.lam)

    @property
    def in_axes(self):
        """For `vmap` of a solver that takes (A, b, lam)."""
        return (0 if self.A.ndim == 3 else None, 0, None)

    def first(self, count):
        A, b = (a[:count] if a.ndim > ndim else a for a, ndim in [(self.A, 2), (self.b, 1)])
        return Lasso(A, b, self.lam)


def times(A, x):
    """A·x for a batch of x, with A shared or one for each."""
    return x @ A.T if A.ndim == 2 else np.einsum("kmn,kn->km", A, x)


def bounds(problem, x):
    """A lower bound on each optimum, and the objective at x, from x alone, in float64."""
    A, b, lam = problem.astype(np.float64)
    x = np.asarray(x, np.float64)
    residual = b - times(A, x)
    objective = 0.5 * (residual**2).sum(-1) + lam * np.abs(x).sum(-1)
    correlation = np.abs(times(A.swapaxes(-1, -2), residual)).max(-1)
    theta = residual * (lam / np.maximum(correlation, lam))[..., None]
    return (theta * (b - 0.5 * theta)).sum(-1), objective


def relative_gap(problem, x):
    """The duality gap over the objective."""
    lower, objective = bounds(problem, x)
    return (objective - lower) / objective


def _planted(rng, A, count, nonzeros, fraction):
    A = A / np.linalg.norm(A, axis=-2, keepdims=True)
    m, n = A.shape[-2:]
    x = rng.standard_normal((count, n)) * (rng.random((count, n)) < nonzeros / n)
    b = times(A, x) + 0.03 * rng.standard_normal((count, m))
    lam_max = np.abs(times(A.swapaxes(-1, -2), b)).max(-1)
    return Lasso(A, b, float(fraction * np.median(lam_max)))


def photograph_patches(rng, name, side, count):
    """Random squares of a grey photograph as rows: flat ones left out, mean removed, unit norm."""
    from sklearn.datasets import load_sample_image

    grey = load_sample_image(name).mean(-1) / 255
    windows = np.lib.stride_tricks.sliding_window_view(grey, (side, side))
    rows, columns = (rng.integers(size, size=2 * count + 64) for size in windows.shape[:2])
    b = windows[rows, columns].reshape(-1, side**2)
    b = b - b.mean(-1, keepdims=True)
    b = b[np.linalg.norm(b, axis=-1) > 1e-6][:count]
    return b / np.linalg.norm(b, axis=-1, keepdims=True)


def patches(count=8192, seed=0):
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    A = np.kron(waves, waves)
    b = photograph_patches(np.random.default_rng(seed), "china.jpg", 8, count)
    return Lasso(A / np.linalg.norm(A, axis=0), b, 0.1)


def wide(count=4096, seed=0):
    rng = np.random.default_rng(seed)
    return _planted(rng, rng.standard_normal((200, 500)), count, 25, 0.05)


def tall(count=4096, seed=0):
    rng = np.random.default_rng(seed)
    correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    A = rng.standard_normal((1000, 200)) @ np.linalg.cholesky(correlation).T
    return _planted(rng, A, count, 50, 0.01)


def own(count=2048, seed=0):
    rng = np.random.default_rng(seed)
    return _planted(rng, rng.standard_normal((count, 50, 100)), count, 10, 0.05)


WORKLOADS = {"patches": patches, "wide": wide, "tall": tall, "own": own}
