"""Families of quadratic programs, and an independent solver for them."""

import numpy as np

from bench.qp_workloads import QP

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
