"""The survey: lassos of many kinds, each with the peers that suit it."""

import numpy as np
import scipy.signal

from bench.lasso_workloads import Lasso, patches, photograph_patches, times


def _unit(A):
    return A / np.linalg.norm(A, axis=-2, keepdims=True)


def _standardised(A):
    return _unit(A - A.mean(-2, keepdims=True))


def _chain(rng, shape, correlation):
    """Gaussian columns, each correlated with the one before."""
    noise = rng.standard_normal(shape)
    noise[..., 1:] *= (1 - correlation**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -correlation], noise)


def _planted(rng, A, count, nonzeros, fraction, noise=0.03):
    A = _unit(A)
    m, n = A.shape[-2:]
    places = rng.random((count, n)).argsort(-1) < nonzeros
    b = times(A, rng.standard_normal((count, n)) * places) + noise * rng.standard_normal((count, m))
    return Lasso(A, b, float(fraction * np.median(np.abs(times(A.swapaxes(-1, -2), b)).max(-1))))


def _path(A, b, decades):
    return Lasso(A, b, np.abs(b @ A).max() * np.logspace(0, -decades, 100))


def crowded(rng):
    return _planted(rng, rng.standard_normal((128, 256)), 1024, 50, 0.005)


def digits(rng):
    from sklearn.datasets import load_digits

    images = _unit(load_digits().data.T)
    return Lasso(images[:, :1000], images[:, 1000:].T, 0.02)


def products(rng):
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    left, right = np.triu_indices(X.shape[1], 1)
    return _path(_standardised(np.hstack([X, X[:, left] * X[:, right]])), y - y.mean(), 3)


def genes(rng):
    A, b, _ = _planted(rng, _chain(rng, (100, 5000), 0.6), 1, 15, 1)
    return _path(A, b[0], 2)


def very_wide(rng):
    return _planted(rng, _chain(rng, (100, 5000), 0.6), 512, 10, 0.1)


def exemplars(rng):
    pieces = photograph_patches(rng, "flower.jpg", 16, 3072)
    return Lasso(pieces[:1024].T, pieces[1024:], 0.1)


def breast_cancer(rng):
    """The standardised table, its centred target, lam, and the rows of 1024 resamples."""
    from sklearn.datasets import load_breast_cancer

    X, y = load_breast_cancer(return_X_y=True)
    A, b, rows = _standardised(X), y - y.mean(), rng.integers(len(X), size=(1024, len(X)))
    return A, b, float(0.01 * np.abs(b @ A).max()), rows


def bootstrap(rng):
    A, b, lam, rows = breast_cancer(rng)
    return Lasso(A[rows], b[rows], lam)


def own_hard(rng):
    return _planted(rng, _chain(rng, (512, 100, 200), 0.7), 512, 30, 0.01)


def single(rng):
    A, b, lam = _planted(rng, rng.standard_normal((1500, 5000)), 1, 100, 0.1)
    return Lasso(A, b[0], lam)


def tiny(rng):
    return _planted(rng, rng.standard_normal((8, 16)), 200_000, 2, 0.05)


def spikes(rng):
    lags = np.subtract.outer(np.arange(200), np.arange(200))
    return _planted(rng, np.exp(-((lags / 3) ** 2) / 2), 1024, 8, 0.02)


def fine_patches(rng):
    return patches(4096, rng)._replace(lam=0.02)


def spectra(rng, count=8192):
    """24 smooth spectra on 200 bands as columns, and noisy mixes of them."""
    bands = np.linspace(0, 1, 200)[:, None, None]
    centres, widths = rng.random((24, 4)), rng.uniform(0.03, 0.3, (24, 4))
    A = (rng.random((24, 4)) * np.exp(-(((bands - centres) / widths) ** 2) / 2)).sum(-1)
    mixes = rng.dirichlet(np.full(24, 0.15), count)
    return A, mixes @ A.T + 0.01 * rng.standard_normal((count, 200))


def tomography(rng):
    """Sums along 300 random lines through a 24×24 picture with 20 bright pixels."""
    angles, pixels = rng.uniform(0, np.pi, (300, 1)), np.indices((24, 24)).reshape(2, 1, -1) - 11.5
    across = (
        pixels[0] * np.cos(angles) + pixels[1] * np.sin(angles) - rng.uniform(-14, 14, (300, 1))
    )
    return _planted(rng, np.maximum(1 - np.abs(across), 0), 1024, 20, 0.02)


def neighbours(rng):
    """Each of 300 series on all the others, which share five factors, as in graph selection."""
    X = rng.standard_normal((400, 5)) @ rng.standard_normal((5, 600)) + rng.standard_normal(
        (400, 600)
    )
    A, b = np.split(_standardised(X), 2, axis=1)
    return Lasso(A, b.T, 0.03)


def windows(rng):
    """A 20-lag autoregression on each of 2048 overlapping windows of one series."""
    series = scipy.signal.lfilter([1], [1, -1.5, 0.7, 0, -0.1], rng.standard_normal(2400))
    lagged = np.lib.stride_tricks.sliding_window_view(series, 21)
    tables = np.lib.stride_tricks.sliding_window_view(lagged, 200, axis=0)[:2048].swapaxes(1, 2)
    return Lasso(np.ascontiguousarray(tables[..., :20]), tables[..., 20].copy(), 10.0)


def words(rng):
    """Counts of 2000 words of very unequal frequency in 500 documents, along a path."""
    A = rng.poisson(20 / np.arange(2, 2002), (500, 2000)).astype(float)
    b = A[:, :400] @ (rng.standard_normal(400) * (rng.random(400) < 0.2)) + rng.standard_normal(500)
    return _path(A - A.mean(0), b - b.mean(), 3)


def saturated(rng):
    """A Bernoulli 96×160 matrix, with about three quarters of the rows' worth of entries found."""
    return _planted(rng, rng.choice([-1.0, 1.0], (96, 160)), 2048, 40, 0.01)


def repeated(rng):
    """150 columns, each of which is there one to three times, some with the other sign."""
    columns = rng.standard_normal((80, 150))[:, np.repeat(np.arange(150), rng.integers(1, 4, 150))]
    return _planted(rng, columns * rng.choice([-1, 1], columns.shape[1]), 2048, 12, 0.03)


def few(rng):
    """Six right-hand sides of one 400×1200 matrix with correlated columns."""
    return _planted(rng, _chain(rng, (400, 1200), 0.5), 6, 40, 0.03)


def edges(rng):
    """Steps and spikes in signals of length 128, on a dictionary that holds both."""
    A = np.hstack([np.eye(128), np.tri(128)[:, :-1]])
    return _planted(rng, A, 4096, 6, 0.02)


def _named(*makers):
    return {make.__name__: make for make in makers}


#: Each maps a random generator to its workload.
SURVEY = _named(
    *(crowded, digits, products, genes, very_wide, exemplars),
    *(bootstrap, own_hard, single, tiny, spikes, fine_patches),
)
OTHERS = _named(tomography, neighbours, windows, words, saturated, repeated, few, edges)
