"""Cone programs made from their own solutions or certificates, in NumPy alone."""

from typing import NamedTuple

import numpy as np

from jadmm import Cones

# The sizes are out of order, so that the solver has rows to regroup.
CONES = Cones(zero=2, nonnegative=4, second_order=(3, 4, 3), psd=(3, 2), exponential=2)
M, N = CONES.rows, 12
SIZES = [1] * 6 + [3, 4, 3, 6, 3, 3, 3]


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    s: np.ndarray
    y: np.ndarray

    def data(self, dtype=np.float64):
        return [value.astype(dtype) for value in self[:4]]

    def objective(self, x):
        return np.einsum("...i,...ij,...j", x, self.P, x) / 2 + (self.q * x).sum(-1)


def triangle(matrix):
    i, j = np.triu_indices(len(matrix))
    return matrix[i, j] * np.where(i == j, 1, np.sqrt(2))


def complementary(rng, degenerate=0.0):
    """An s in the cones and an orthogonal y in their duals. Where degenerate, both vanish."""

    def sizes(count):
        return rng.uniform(0.3, 2, count) * (rng.random(count) >= degenerate)

    active = np.arange(4) < 2
    pairs = [(np.zeros(2), rng.standard_normal(2)), (sizes(4) * ~active, sizes(4) * active)]
    for size in CONES.second_order:
        u, (a, b) = rng.standard_normal(size - 1), sizes(2)
        u /= np.linalg.norm(u)
        pairs.append((a * np.r_[1, u], b * np.r_[1, -u]))
    for k in CONES.psd:
        Q, values = np.linalg.qr(rng.standard_normal((k, k)))[0], sizes(k)
        first = np.arange(k) < 1
        pairs.append([triangle((Q * values * part) @ Q.T) for part in (~first, first)])
    for ratio in rng.standard_normal(CONES.exponential):
        a, b = sizes(2)
        pairs.append((a * np.r_[ratio, 1, np.exp(ratio)], b * np.r_[-1, ratio - 1, np.exp(-ratio)]))
    return map(np.concatenate, zip(*pairs, strict=True))


def planted(rng, rank=N, degenerate=0.0, condition=1.0):
    (s, y), x = complementary(rng, degenerate), rng.standard_normal(N)
    L, turn = rng.standard_normal((N, rank)), np.linalg.qr(rng.standard_normal((N, N)))[0]
    A = (rng.standard_normal((M, N)) * np.geomspace(1, 1 / condition, N)) @ turn
    P = L @ L.T / N
    return Program(P, -P @ x - A.T @ y, A, A @ x + s, x, s, y)


def in_units(rng, program, spread=0, length=1.0, cost=1.0):
    """The same program, with its rows and columns in units up to 10**spread from 1."""
    P, q, A, b, x, s, y = program
    d = 10 ** rng.uniform(-spread, spread, N) / length
    e = np.repeat(10 ** rng.uniform(-spread, spread, len(SIZES)), SIZES) * length
    P, q, A = cost * P * d * d[:, None], cost * q * d, A * d * e[:, None]
    return Program(P, q, A, b * e, x / d, s * e, cost * y / e)


def loose(rng, bound):
    """One inequality is very far from binding."""
    program, extra = planted(rng, rank=0), bound * (np.arange(M) == 5)
    return program._replace(b=program.b + extra, s=program.s + extra)


def infeasible(rng, margin=1.0):
    """Its y is a certificate."""
    P, q, A, _, x, s, y = planted(rng)
    A = A - np.outer(y, y @ A) / (y @ y)
    return Program(P, q, A, A @ x + s - margin * y / np.linalg.norm(y), x, s, y)


def unbounded(rng):
    """Its x is a certificate."""
    (_, q, A, _, x, s, y), (slack, _) = planted(rng), complementary(rng)
    A, q = A - np.outer(A @ x + s, x) / (x @ x), q - x * (q @ x + 1) / (x @ x)
    across = np.eye(N) - np.outer(x, x) / (x @ x)
    return Program(across, q, A, A @ rng.standard_normal(N) + slack + s, x, s, y)


def least_norm(lifted):
    """q, A, b and the cones of `qp_cases.lifted`, as: minimise t with ‖Ax − b‖ ≤ t."""
    n, dtype = np.sum(np.diag(lifted.P) == 0), lifted.A.dtype
    table, target = lifted.A[:-n, :n], lifted.lower[:-n]
    bounds = np.r_[lifted.upper[-n:], -lifted.lower[-n:]]
    # An infinite bound becomes 0 ≤ 1.
    sides = np.r_[np.eye(n, n + 1), -np.eye(n, n + 1)] * np.isfinite(bounds)[:, None]
    t = np.eye(n + 1)[n]
    A = np.vstack([sides, -t, np.pad(table, ((0, 0), (0, 1)))])
    b = np.r_[np.where(np.isfinite(bounds), bounds, 1), 0, target]
    cones = Cones(nonnegative=2 * n, second_order=[len(target) + 1])
    return t.astype(dtype), A.astype(dtype), b.astype(dtype), cones


def with_residuals(lifted, x):
    """The point of `qp_cases.lifted` with these coefficients, in more digits than float64."""
    n, x = len(x), x.astype(np.longdouble)
    return np.r_[x, lifted.A[:-n, :n] @ x - lifted.lower[:-n]]


def batch(make, count=8, seed=0):
    rng = np.random.default_rng(seed)
    return Program(*map(np.stack, zip(*(make(rng) for _ in range(count)), strict=True)))


FAMILIES = {
    "definite": planted,
    "linear": lambda rng: planted(rng, rank=0),
    "singular": lambda rng: planted(rng, rank=2),
    "degenerate": lambda rng: planted(rng, rank=0, degenerate=0.3),
    "ill-conditioned": lambda rng: planted(rng, rank=0, condition=1e3),
    "mixed units": lambda rng: in_units(rng, planted(rng, rank=2), spread=3),
    "small": lambda rng: in_units(rng, planted(rng, rank=2), length=1e-5, cost=1e-8),
    "large": lambda rng: in_units(rng, planted(rng, rank=0), length=1e5, cost=1e3),
    "loose": lambda rng: loose(rng, 1e7),
}
