"""Families of quadratic programs, and an independent solver for them."""

from fractions import Fraction

import clarabel
import numpy as np
from scipy.optimize import lsq_linear
from scipy.sparse import csc_matrix

from bench.qp_workloads import QP
from tests import raw_tables

#: The answer is (1, 0), with the dual (1, −1).
Q = QP(np.eye(2), np.array([-2.0, 1.0]), np.eye(2), np.zeros(2), np.ones(2))
COUNT, N, M = 12, 6, 14


def family(rank=N, ridge=0.0, equalities=0, seed=0):
    """Feasible, bounded problems of one shape, so that they share a compiled program."""
    rng = np.random.default_rng(seed)
    L, A = rng.standard_normal((COUNT, N, rank)), rng.standard_normal((COUNT, M, N))
    middle = np.einsum("kmn,kn->km", A, rng.standard_normal((COUNT, N)))
    room = rng.random((2, COUNT, M)) * (np.arange(M) >= equalities)
    P, q = L @ L.swapaxes(1, 2) + ridge * np.eye(N), 3 * rng.standard_normal((COUNT, N))
    return QP(P, q, A, middle - room[0], middle + room[1])


def clarabel_objective(problem):
    import cvxpy as cp

    P, q, A, lower, upper = problem
    x = cp.Variable(len(q))
    cost = cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x
    return cp.Problem(cp.Minimize(cost), [A @ x >= lower, A @ x <= upper]).solve(cp.CLARABEL)


def stacked(problems):
    return QP(*map(np.stack, zip(*problems, strict=True)))


def padded(P, q, A, lower, upper):
    """The problem with idle variables and rows, up to the shape that the families share."""
    A, inf = np.asarray(A, float), np.inf
    rows, columns = (0, M - len(A)), (0, N - len(q))
    return QP(
        np.pad(np.asarray(P, float), (columns, columns)),
        np.pad(np.asarray(q, float), columns),
        np.pad(A, (rows, columns)),
        np.pad(np.asarray(lower, float), rows, constant_values=-inf),
        np.pad(np.asarray(upper, float), rows, constant_values=inf),
    )


def regression(seed):
    """Least squares on a raw table: free, non-negative, in a box, or with a budget."""
    table = raw_tables.table(seed, (40, N))
    A, b, inf = table.A, table.b, np.full(N, np.inf)
    size = 10 ** (3 * table.level - 1) * np.linalg.norm(b) / np.linalg.norm(A, axis=0)
    rows, lower, upper = [
        (np.eye(N), -inf, inf),
        (np.eye(N), np.zeros(N), inf),
        (np.eye(N), -size, size),
        (np.vstack([np.eye(N), 1 / size]), np.r_[-size, 1], np.r_[inf, 1]),
    ][seed % 4]
    return padded(A.T @ A, -A.T @ b, rows, lower, upper)


def evenly_spent(problem):
    """The point at which each variable of a `regression` takes the same share of its budget."""
    return 1 / (N * problem.A[N].astype(float))


def lifted(table, bounds):
    """Least squares with the raw table among the rows: min ½‖r‖² with Ax − r = b.

    x is free, non-negative or in a box, for `bounds` of 0, 1 or 2.
    """
    m, n = table.A.shape
    A, b, inf = table.A, table.b, np.full(n, np.inf)
    size = 10 ** (3 * table.level - 1) * np.linalg.norm(b) / np.linalg.norm(A, axis=0)
    lower, upper = [(-inf, inf), (0 * size, inf), (-size, size)][bounds]
    P, rows = np.diag(np.arange(n + m) >= n), np.block([[A, -np.eye(m)], [np.eye(n, n + m)]])
    return QP(1.0 * P, np.zeros(n + m), rows, np.r_[b, lower], np.r_[b, upper])


def lifted_optimum(problem):
    """By SciPy's bounded least squares, or with no bounds by a projection."""
    problem, n = problem.astype(float), np.sum(np.diag(problem.P) == 0)
    A, b, bounds = problem.A[:-n, :n], problem.lower[:-n], (problem.lower[-n:], problem.upper[-n:])
    if np.isinf(bounds).all():
        Q, _ = np.linalg.qr(raw_tables.times(A, raw_tables.basis(A)))
        return ((b - Q @ (Q.T @ b)) ** 2).sum() / 2
    d, unit = np.linalg.norm(A, axis=0), np.linalg.norm(b)
    scaled = [side * d / unit for side in bounds]
    return lsq_linear(A / d, b / unit, scaled, method="bvls", tol=1e-14).cost * unit**2


def in_mixed_units(seed, dtype):
    """A member of a family, and the same with units of its own for the variables, rows and cost."""
    rng = np.random.default_rng(seed)
    kind = {"rank": (N, 2, 0)[seed % 3], "equalities": seed // 3 % 3, "seed": seed}
    P, q, A, lower, upper = plain = family(**kind).take(0).astype(dtype)
    if seed % 2:  # Bounds of zero give no hint of their rows' units.
        shift = np.linalg.lstsq(A[-4:], lower[-4:])[0]
        lower, upper = lower - A @ shift, upper - A @ shift
        lower[-4:] = 0
        P, q, A, lower, upper = plain = QP(P, q, A, lower, upper).astype(dtype)
    d, e, cost = (2.0 ** rng.integers(-13, 14, size) for size in (N, M, ()))
    mixed = QP(cost * P * np.outer(d, d), cost * q * d, A * np.outer(e, d), e * lower, e * upper)
    return plain._replace(P=cost * P, q=cost * q), mixed


def l1_ball(p, radius=1.0, ridge=0.0, unit=1.0):
    """The projection of p on an ℓ₁ ball, in x and in slacks t ≥ |x| that have their own unit."""
    n, eye = len(p), np.eye(len(p))
    A = np.block([[eye, -unit * eye], [-eye, -unit * eye], [np.zeros(n), np.full(n, unit)]])
    P, q = np.diag(np.repeat([1, ridge * unit**2], n)), np.r_[-np.asarray(p), np.zeros(n)]
    return QP(P, q, A, np.full(2 * n + 1, -np.inf), np.r_[np.zeros(2 * n), radius])


def l1_ball_jacobian(p, radius=1.0):
    """The closed form of ∂x/∂p."""
    if np.abs(p).sum() < radius:
        return np.eye(len(p))
    level = np.max((np.cumsum(np.sort(np.abs(p))[::-1]) - radius) / np.arange(1, len(p) + 1))
    signs = np.sign(p) * (np.abs(p) > level)
    return np.diag(signs**2) - np.outer(signs, signs) / (signs @ signs)


def objective(problem, x):
    """Exact, since the terms of a Gram matrix can cancel by more than any float's digits."""
    exact = np.vectorize(lambda value: Fraction(*value.as_integer_ratio()), otypes=[object])
    P, q, x = (exact(np.asarray(part).astype(np.longdouble)) for part in (*problem[:2], x))
    return float(x @ (P @ x / 2 + q))


def violation(problem, x):
    """The worst share of a row's own terms by which it misses a bound that is not zero."""
    _, _, A, lower, upper = problem.astype(float)
    z = np.clip(A @ x, lower, upper)
    return np.max(
        np.abs(A @ x - z)[z != 0] / (np.abs(A) @ np.abs(x) + np.abs(z))[z != 0], initial=0
    )


def _clarabel(P, q, G, h):
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h."""
    G, h = G[h < np.inf], h[h < np.inf]
    norms = np.maximum(np.sqrt((G * G).sum(1)), np.abs(h)) + 1e-300
    P, q, G, h = (np.asarray(a, float) for a in (np.triu(P), q, G / norms[:, None], h / norms))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    cones = [clarabel.NonnegativeConeT(len(h))]
    solver = clarabel.DefaultSolver(csc_matrix(P), q, csc_matrix(G), h, cones, settings)
    return np.array(solver.solve().x)


def optimum(problem):
    """Clarabel's least objective, for a problem in sensible units."""
    P, q, A, lower, upper = problem.astype(float)
    size = np.abs(q).max()
    return objective(
        problem, _clarabel(P / size, q / size, np.vstack([A, -A]), np.r_[upper, -lower])
    )


def improved(problem, x):
    """The least objective of a `regression` that Clarabel finds from x, in bases that whiten P."""
    P, q, A, lower, upper = problem.astype(np.longdouble)
    x, best = np.asarray(x).astype(np.longdouble), objective(problem, x)
    d, size = (
        np.diag(P) ** -0.5,
        abs(best) + np.finfo(problem.P.dtype).eps * np.max(q**2 / np.diag(P)),
    )
    values, V = np.linalg.eigh((P * np.outer(d, d)).astype(float))
    G, h = np.vstack([A, -A]), np.r_[upper - A @ x, A @ x - lower]
    # Rounding may have left P indefinite, and too flat a basis defeats Clarabel's constraints.
    for least in np.geomspace(np.finfo(problem.P.dtype).eps / 100, 1e-4, 4):
        T = d[:, None] * V * (size / np.maximum(np.abs(values), least)) ** 0.5
        found = x + T @ _clarabel(np.eye(N), (P @ x + q) @ T / size, G @ T, h)
        found = np.clip(found, lower[:N], upper[:N])
        if violation(problem, found) < 1e-12:
            best = min(best, objective(problem, found))
    return best
