"""One tiny call of every solver, for each path through it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from jadmm import Cones, prox

M, N, BATCH = 6, 4, 3
X0 = np.zeros(N, np.float32)


def ridge(b):
    return prox.SquaredL2(1.0, b[:N])


def gram(A):
    return jnp.matmul(A.T, A, precision="highest")


def scattered(A):
    """A's entries in a matrix so wide that it stays sparse."""
    places = np.argwhere(np.ones((M, N))).astype(np.int32) * np.int32([1, 1000])
    return sparse.BCOO((A.ravel(), places), shape=(M, 2**19))


def blocks(A, b):
    return jax.vmap(prox.LeastSquares)(jnp.stack([A, 2 * A]), jnp.stack([b, -b]))


def fit(method):
    return lambda A, b: method(prox.LeastSquares(A, b), prox.L1(0.1), X0)


def constrained(method):
    return lambda A, b: method(ridge(b), prox.Box(-1.0, 1.0), X0, A=A)


# How to call each solver, given an M×N matrix and a vector of length M. A name's first word is
# the solver's, and any others say which of its paths the call takes.
SOLVERS = {
    "lasso": lambda s: lambda A, b: s(A, b, 0.1),
    "lasso wide with options": lambda s: lambda A, b: s(
        A.T, b[:N], 0.1, weights=b**2, l2=0.1, positive=True, history=True, max_iter=40
    ),
    "lasso resampled": lambda s: lambda A, b: s(A, b, 0.1, intercept=True, sample_weight=b**2),
    "lasso sparse": lambda s: lambda A, b: s(scattered(A), b, 0.1, intercept=True),
    "lasso complex": lambda s: lambda A, b: s(A + 1j * A[::-1], b, 0.1, intercept=True),
    "group_lasso": lambda s: lambda A, b: s(A, b, 0.1, [[0, 1], [2, 3]]),
    "group_lasso wide": lambda s: lambda A, b: s(jnp.tile(A, 14), b, 0.1, [[0, 1], [2, 3]]),
    "group_lasso overlapping": lambda s: lambda A, b: s(A, b, 0.1, [[0, 1, 2], [2, 3]]),
    "generalized_lasso": lambda s: lambda A, b: s(A, b, 0.1, A[:3]),
    "total_variation": lambda s: lambda A, b: s(b + A[:, 0], 0.1),
    "total_variation image": lambda s: lambda A, b: s(A * b[:, None], 0.1, ndim=2, isotropic=True),
    "basis_pursuit": lambda s: lambda A, b: s(A.T, b[:N]),
    "least_absolute_deviations": lambda s: s,
    "sparse_logistic": lambda s: lambda A, b: s(A, jnp.sign(b), 0.1),
    "sparse_logistic resampled": lambda s: lambda A, b: s(
        A, jnp.sign(b), 0.1, weights=A[0] ** 2, l2=0.1, intercept=True, sample_weight=b**2
    ),
    "sparse_logistic sparse": lambda s: lambda A, b: s(scattered(A), jnp.sign(b), 0.1),
    "graphical_lasso": lambda s: lambda A, b: s(gram(A), b[0]),
    "toeplitz_covariance": lambda s: lambda A, b: s(gram(A) * b[0]),
    "qp": lambda s: lambda A, b: s(gram(A), b[:N], A, b - 1, b + 1),
    "conic": lambda s: lambda A, b: s(
        gram(A), b[:N], jnp.tile(A, (2, 1)), jnp.tile(b, 2), Cones(1, 2, [3], [2], 1)
    ),
    "closest_points": lambda s: lambda A, b: s(prox.Affine(A[:2], b[:2]), prox.L1Ball(1.0), X0),
    "project_intersection": lambda s: lambda A, b: s(
        [prox.Halfspace(A[0], b[0]), prox.Simplex(), prox.L2Ball(1.0)], b[:N]
    ),
    "admm": fit,
    "admm with a matrix": constrained,
    "admm large": lambda s: lambda A, b: s(
        prox.SquaredL2(A[0, 0], jnp.tile(b, 300)), prox.Huber(1.0), np.zeros(300 * M, np.float32)
    ),
    "admm smooth": lambda s: lambda A, b: s(
        prox.Smooth(lambda x: jnp.sum(jnp.cosh(A @ x - b))), prox.NonNegative(), X0
    ),
    "admm spectral": lambda s: lambda A, b: s(
        prox.SquaredL2(b[0], A), prox.Nuclear(0.1), np.zeros((M, N), np.float32)
    ),
    "douglas_rachford": fit,
    "peaceman_rachford": fit,
    "forward_backward": fit,
    "proximal_point": lambda s: lambda A, b: s(prox.LeastSquares(A, b), X0),
    "augmented_lagrangian": constrained,
    "dual_proximal_gradient": constrained,
    "dual_subgradient": constrained,
    "dual_ascent": lambda s: lambda A, b: s(ridge(b), X0, A=A[:2], b=b[:2]),
    "dual_decomposition": lambda s: lambda A, b: s(
        [ridge(b), ridge(-b)], prox.Box(-1.0, 1.0), np.stack([X0, X0]), A=jnp.stack([A, -A])
    ),
    "consensus": lambda s: lambda A, b: s(blocks(A, b), prox.L1(0.1), X0),
    "sharing": lambda s: lambda A, b: s(blocks(A, b), prox.L1(0.1), np.stack([X0, X0])),
}  # fmt: skip
