"""Independent answers in NumPy float64."""

import jax
import numpy as np


def central_difference(fn, args, direction, step=1e-6):
    """The derivative of a pytree-valued fn(*args) along `direction`."""

    def at(t):
        return fn(*jax.tree.map(lambda a, d: a + t * d, tuple(args), tuple(direction)))

    return jax.tree.map(lambda a, b: (np.asarray(a) - b) / (2 * step), at(step), at(-step))


def assert_close(actual, expected, tolerance):
    """Each leaf agrees to `tolerance` times the size of the expected leaf, or of 1 if it is 0."""
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        size = np.abs(e).max(initial=0) or 1
        np.testing.assert_allclose(a, e, rtol=0, atol=tolerance * size, equal_nan=False)


def lasso_gap(A, b, lam, x, weights=1.0, l2=0.0, positive=False):
    """Duality gap over objective, for b and x with leading axes and a shared or matching A."""
    A, b, x = (np.asarray(a, np.float64) for a in (A, b, x))
    l1 = np.asarray(lam, np.float64)[..., None] * weights
    r = b - np.einsum("...mn,...n->...m", A, x)
    y = np.einsum("...mn,...m->...n", A, r) - l2 * x
    misfit = (r**2).sum(-1) + l2 * (x**2).sum(-1)
    primal = misfit / 2 + (l1 * np.abs(x)).sum(-1)
    s = 1 / np.maximum(1, ((y if positive else np.abs(y)) / l1).max(-1))
    return (primal - (s * (r * b).sum(-1) - s**2 * misfit / 2)) / primal


def planted(seed, m, n, count, private=False, correlation=0.0):
    """A Gaussian A, right-hand sides from sparse x, and the median lam_max."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(n), range(n))))
    A = rng.standard_normal((count, m, n) if private else (m, n)) @ mixing.T / np.sqrt(m)
    x = rng.standard_normal((count, n)) * (rng.random((count, n)) < 0.15)
    b = np.einsum("...mn,...n->...m", A, x) + 0.05 * rng.standard_normal((count, m))
    return A, b, np.median(np.abs(np.einsum("...mn,...m->...n", A, b)).max(-1))
