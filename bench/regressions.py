"""Lassos on sparse matrices, resamples that share a matrix, and cross-validation."""

import functools
import warnings

import jax
import numpy as np
import scipy.sparse as sp
from sklearn import datasets, linear_model

import jadmm
from bench import lasso_peers
from bench.lasso_survey import breast_cancer, genes
from bench.lasso_workloads import TOLERANCE, Lasso, relative_gap
from bench.timing import measure_together, peak_bytes
from jadmm.interop import sklearn as estimators


def scattered(rng, m=20_000, n=60_000, stored=600_000):
    """Gaussian entries at uniform places."""
    places = rng.integers([[m], [n]], size=(2, stored), dtype=np.int32)
    return sp.csc_array((rng.standard_normal(stored), tuple(places)), shape=(m, n))


def documents(rng, m=20_000, n=60_000, stored=600_000):
    """Counts of words of very unequal frequency, with the rare ones weighted up."""
    words = (np.exp(rng.uniform(0, np.log(n / 20), stored)) * 20 - 20).astype(np.int32)
    A = sp.csc_array(
        (np.ones(stored), (rng.integers(m, size=stored, dtype=np.int32), words)), (m, n)
    )
    return sp.csc_array(A * np.log(m / (1 + np.diff(A.indptr))))


def _gaps(A, B, lam, X):
    R = B - np.asarray(X, float) @ A.T
    s, misfit = np.minimum(1, lam / np.abs(R @ A).max(1)), (R * R).sum(1)
    return 1 - (s * (R * B).sum(1) - s * s * misfit / 2) / (misfit / 2 + lam * np.abs(X).sum(1))


def _sparse_row(A, B, dtype):
    exact, A, B = A, A.astype(dtype), B.astype(dtype)
    lam = float(np.median(np.abs(B @ A).max(1))) / 20

    def loop(B, tol):
        model = linear_model.Lasso(lam / A.shape[0], fit_intercept=False, tol=tol, max_iter=10_000)
        return np.array([model.fit(A, b).coef_ for b in B])

    tols = 10.0 ** -np.arange(2, 13)
    tol = next(
        t for t in tols if (_gaps(exact, B[:2], lam, loop(B[:2], t)) <= TOLERANCE[dtype]).all()
    )
    ours, peer = measure_together(
        {
            "jadmm": lambda: jadmm.lasso(A, B.squeeze(), lam, rtol=TOLERANCE[dtype]),
            "peer": lambda: loop(B, tol),
        }
    ).values()
    x = np.atleast_2d(ours.result.x)
    return {
        "instances": len(B),
        "dtype": dtype,
        "support": int(np.median((x != 0).sum(1))),
        "ms": 1e3 * ours.seconds,
        "first_call_s": ours.first_seconds,
        "right": float(np.mean(_gaps(exact, B, lam, x) <= TOLERANCE[dtype])),
        "ratio": peer.seconds / ours.seconds,
        "process_peak_MB": peak_bytes() >> 20,
    }


def sparse():
    """20,000×60,000 with 600,000 nonzeros at lam_max/20, beside scikit-learn's `Lasso`."""
    rows, rng = [], np.random.default_rng(0)
    for make in (scattered, documents):
        A = make(rng)
        X = rng.standard_normal((64, A.shape[1])) * (rng.random((64, A.shape[1])) < 0.01)
        B = X @ A.T + 0.03 * rng.standard_normal((64, A.shape[0]))
        for dtype in TOLERANCE:
            with jax.enable_x64(dtype == "float64"):
                rows += [
                    {"workload": make.__name__} | _sparse_row(A, B[:k], dtype) for k in (1, 64)
                ]
            jax.clear_caches()
    return rows


def resamples():
    """The survey's bootstrap by `sample_weight`, beside SPAMS on the copies."""
    A, b, lam, drawn = breast_cancer(np.random.default_rng(0))
    counts, rows = np.stack([np.bincount(one, minlength=len(A)) for one in drawn]), []
    for dtype, rtol in TOLERANCE.items():
        copies = Lasso(A[drawn], b[drawn], lam).astype(dtype)
        data = [part.astype(dtype) for part in (A, b, counts)]

        def solve(A, b, counts, rtol=rtol):
            return jadmm.lasso(A, b, lam, sample_weight=counts, rtol=rtol)

        with jax.enable_x64(dtype == "float64"):
            calls = {
                "jadmm": functools.partial(solve, *data),
                "peer": lasso_peers.spams(copies).call,
            }
            ours, peer = measure_together(calls).values()
            memory = jax.jit(solve).lower(*data).compile().memory_analysis().temp_size_in_bytes
        rows.append(
            {
                "dtype": dtype,
                "ms": 1e3 * ours.seconds,
                "converged": float(np.mean(ours.result.converged)),
                "right": float(np.mean(relative_gap(copies, np.asarray(ours.result.x)) <= rtol)),
                "ratio": peer.seconds / ours.seconds,
                "temporary_over_copies": memory / copies.A.nbytes,
            }
        )
    return rows


def cross_validation():
    """The estimators at their defaults, beside scikit-learn's at its looser ones."""
    rng = np.random.default_rng(0)
    tall = rng.standard_normal((5000, 200)) + rng.standard_normal((5000, 1))
    tables = {
        "diabetes": datasets.load_diabetes(return_X_y=True),
        "5000×200": (tall, tall[:, :20].sum(1) + 5 * rng.standard_normal(5000)),
        "100×5000": genes(rng)[:2],
    }
    rows = []
    for table, data in tables.items():
        for name in ("LassoCV", "ElasticNetCV"):
            models = {home: getattr(home, name)() for home in (estimators, linear_model)}
            calls = {home: functools.partial(model.fit, *data) for home, model in models.items()}
            with warnings.catch_warnings(action="ignore"):
                ours, peer = measure_together(calls, repeats=1 + 2 * (table == "diabetes")).values()
            rows.append(
                {
                    "table": table,
                    "estimator": name,
                    "ms": 1e3 * ours.seconds,
                    "first_call_s": ours.first_seconds,
                    "same_alpha": bool(np.isclose(ours.result.alpha_, peer.result.alpha_)),
                    "peer_ms": 1e3 * peer.seconds,
                    "ratio": peer.seconds / ours.seconds,
                }
            )
    return rows
