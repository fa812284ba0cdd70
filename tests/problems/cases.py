"""Seeded instances of the ready-made problems, each with its model in CVXPY."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jadmm
from jadmm import prox

GROUPS = [[0, 1, 2], [3, 4, 5], [6, 7], [8, 9, 10]]  # Column 11 is not penalised.
OVERLAPPING = [list(range(start, start + 4)) for start in range(0, 9, 2)]


class Case(NamedTuple):
    """`data(rng)` makes the arguments of `solve`, and `model` maps them to CVXPY's terms."""

    solve: Callable
    data: Callable
    model: Callable
    #: Scaling each argument by s to its power scales x by s to the last power.
    powers: tuple[int, ...]


def regression(rng, m=20, n=12):
    A = rng.standard_normal((m, n)) * np.exp(rng.standard_normal(n) / 2)
    x = rng.standard_normal(n) * np.repeat(rng.random(-(-n // 4)) < 0.6, 4)[:n]
    return A, A @ x + 0.5 * rng.standard_normal(m)


def penalised(rng, m=20, n=12):
    A, b = regression(rng, m, n)
    return A, b, np.abs(A.T @ b).max() * 10 ** rng.uniform(-1.5, -0.3)


def grouped(groups):
    def model(A, b, lam):
        x = cp.Variable(A.shape[1])
        return x, cp.sum_squares(A @ x - b) / 2 + lam * sum(cp.norm(x[g]) for g in groups), []

    return Case(functools.partial(jadmm.group_lasso, groups=groups), penalised, model, (1, 1, 2, 0))


def fused(rng, m=20, n=12):
    # There are more rows than columns, so the dual is not unique.
    return *penalised(rng, m, n), np.vstack([np.diff(np.eye(n), axis=0), 0.3 * np.eye(n)])


def generalized_model(A, b, lam, D):
    x = cp.Variable(A.shape[1])
    return x, cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(D @ x), []


def underdetermined(rng, m=10, n=24):
    A = rng.standard_normal((m, n))
    return A, rng.standard_normal(m)


def pursuit_model(A, b):
    x = cp.Variable(A.shape[1])
    return x, cp.norm1(x), [A @ x == b]


def with_outliers(rng, m=30, n=5):
    A, b = regression(rng, m, n)
    return A, b + 20 * rng.standard_normal(m) * (rng.random(m) < 0.15)


def deviations_model(A, b):
    x = cp.Variable(A.shape[1])
    return x, cp.norm1(A @ x - b), []


def labelled(rng, m=40, n=12):
    A, b = regression(rng, m, n)
    y = np.sign(b)
    return A, y, np.abs(A.T @ y).max() / 2 * 10 ** rng.uniform(-2, -0.3)


def logistic_model(A, y, lam):
    x = cp.Variable(A.shape[1])
    return x, cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + lam * cp.norm1(x), []


def noisy_steps(rng, shape):
    blocks = rng.standard_normal([-(-n // 4) for n in shape])
    clean = np.kron(blocks, np.ones([4] * len(shape)))[tuple(map(slice, shape))]
    return clean + 0.3 * rng.standard_normal(shape), 10 ** rng.uniform(-1, 0)


def denoising(shape, isotropic=False):
    def model(y, lam):
        x = cp.Variable(y.size)
        index = np.arange(y.size).reshape(y.shape)
        ahead = [np.take(index, range(1, n + 1), k, mode="clip") for k, n in enumerate(y.shape)]
        jumps = cp.vstack([x[i.ravel()] - x for i in ahead])
        variation = cp.sum(cp.norm(jumps, 2 if isotropic else 1, axis=0))
        return x, cp.sum_squares(x - y.ravel()) / 2 + lam * variation, []

    solve = functools.partial(jadmm.total_variation, ndim=len(shape), isotropic=isotropic)
    return Case(solve, functools.partial(noisy_steps, shape=shape), model, (1, 1, 1))


def covariance(rng, m=15, n=6):
    samples = rng.standard_normal((m, n)) @ (np.eye(n) + 0.4 * rng.standard_normal((n, n)))
    return samples.T @ samples / m, 10 ** rng.uniform(-1.3, -0.3)


def graphical_model(S, lam):
    X = cp.Variable(S.shape, symmetric=True)
    penalty = cp.sum(cp.abs(cp.multiply(1 - np.eye(len(S)), X)))
    return X, cp.trace(S @ X) - cp.log_det(X) + lam * penalty, []


def nearly_toeplitz(rng, n=6):
    lags = np.abs(np.subtract.outer(range(n), range(n)))
    return (rng.standard_normal(n)[lags] + np.eye(n) + 0.3 * rng.standard_normal((n, n)),)


def toeplitz_model(M):
    X = cp.Variable(M.shape, PSD=True)
    return X, cp.sum_squares(X - M) / 2, [X[1:, 1:] == X[:-1, :-1]]


def rows_of(solve):
    """A solver of one instance, for arguments that all have a leading axis or all have none."""

    def either(first, *rest, **options):
        one = functools.partial(solve, **options)
        return (jax.vmap(one) if np.ndim(first) > 1 else one)(first, *rest)

    return either


@rows_of
def ball_and_box(center, radius, upper, **options):
    C, D = prox.L2Ball(radius, center), prox.Box(-upper, upper)
    return jadmm.closest_points(C, D, 0 * center, **options)


def ball_outside_box(rng, n=6):
    center, upper = 2 * rng.standard_normal(n), rng.uniform(0.2, 1, n)
    center[0] += 3 * np.sign(center[0])
    return (
        center,
        rng.uniform(0.2, 0.9) * np.linalg.norm(center - center.clip(-upper, upper)),
        upper,
    )


def closest_model(center, radius, upper):
    x, z = cp.Variable(len(center)), cp.Variable(len(center))
    return x, cp.norm(x - z), [cp.norm(x - center) <= radius, cp.abs(z) <= upper]


@rows_of
def onto_three_sets(v, a, radius, upper, **options):
    sets = [prox.Halfspace(a, 0.0), prox.L2Ball(radius), prox.Box(-upper, upper)]
    return jadmm.project_intersection(sets, v, **options)


def three_sets(rng, n=6):
    v = 3 * rng.standard_normal(n)
    return v, v + 2 * rng.standard_normal(n), rng.uniform(0.8, 1.5), rng.uniform(0.2, 1, n)


def intersection_model(v, a, radius, upper):
    x = cp.Variable(len(v))
    return x, cp.norm(x - v), [a @ x <= 0, cp.norm(x) <= radius, cp.abs(x) <= upper]


CASES = {
    "group_lasso": grouped(GROUPS),
    "overlapping_groups": grouped(OVERLAPPING),
    "generalized_lasso": Case(jadmm.generalized_lasso, fused, generalized_model, (1, 1, 1, 1, 0)),
    "basis_pursuit": Case(jadmm.basis_pursuit, underdetermined, pursuit_model, (1, 0, -1)),
    "least_absolute_deviations": Case(
        jadmm.least_absolute_deviations, with_outliers, deviations_model, (0, 1, 1)
    ),
    "sparse_logistic": Case(jadmm.sparse_logistic, labelled, logistic_model, (1, 0, 1, -1)),
    "tv_signal": denoising((41,)),
    "tv_image": denoising((8, 7)),
    "tv_isotropic": denoising((8, 7), isotropic=True),
    "graphical_lasso": Case(jadmm.graphical_lasso, covariance, graphical_model, (1, 1, -1)),
    "toeplitz_covariance": Case(jadmm.toeplitz_covariance, nearly_toeplitz, toeplitz_model, (1, 1)),
    "closest_points": Case(ball_and_box, ball_outside_box, closest_model, (1, 1, 1, 1)),
    "project_intersection": Case(onto_three_sets, three_sets, intersection_model, (1, 1, 1, 1, 1)),
}


def batch(data, count, seed=0):
    """`count` instances, stacked."""
    rng = np.random.default_rng(seed)
    return tuple(map(np.stack, zip(*(data(rng) for _ in range(count)), strict=True)))


def clarabel(model, *data):
    """The minimiser, flattened, and the least objective."""
    x, objective, constraints = model(*data)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return np.ravel(x.value), problem.value
