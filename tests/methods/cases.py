"""One seeded problem for each method and each way of updating, with its CVXPY form.

A case is ``solve(b, A, C, lam, **options)``. Scaling all four by s leaves x as it is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jadmm
from jadmm import prox

M, N, P, BLOCKS = 18, 6, 4, 3
_rng = np.random.default_rng(3)
DATA = (
    _rng.standard_normal(M) * 2,
    _rng.standard_normal((M, N)),
    _rng.standard_normal((P, N)),
    np.float64(1.5),
)


class Case(NamedTuple):
    solve: Callable
    model: Callable


def zeros(like, *shape):
    return np.zeros(shape or N, like.dtype)


def smooth(A, b):
    return prox.Smooth(lambda x: jnp.sum((A @ x - b) ** 2) / 2)


def stacked(A, b):
    return jax.vmap(prox.LeastSquares)(A.reshape(BLOCKS, -1, N), b.reshape(BLOCKS, -1))


def halves(A, b):
    """Two tall blocks of three columns each."""
    return A.reshape(2, 9, N)[:, :, :3], b.reshape(2, 9)


def misfit(A, b, x):
    return cp.sum_squares(A @ x - b) / 2


def _plain(x, b, A, C, lam):
    return misfit(A, b, x), []


def _lasso(x, b, A, C, lam):
    return misfit(A, b, x) + lam**2 * cp.norm1(x), []


def _analysis(x, b, A, C, lam):
    return misfit(A, b, x) + lam * cp.norm1(C @ x), []


def _equality(x, b, A, C, lam):
    return misfit(A, b, x), [C @ x == b[:P]]


def _cone(x, b, A, C, lam):
    return misfit(A, b, x), [C @ x >= b[:P]]


def _second_order(x, b, A, C, lam):
    return misfit(A, b, x), [cp.norm(C[1:] @ x - b[1:P]) <= C[0] @ x - b[0]]


def _pursuit(x, b, A, C, lam):
    return cp.norm1(x), [C @ x == b[:P]]


def _blocks(x, b, A, C, lam):
    As, bs = halves(A, b)
    return misfit(As[0], bs[0], x[:3]) + misfit(As[1], bs[1], x[3:])


def _shared(x, b, A, C, lam):
    return _blocks(x, b, A, C, lam) + lam**2 * cp.norm1(x[:3] + x[3:]), []


def _coupled(x, b, A, C, lam):
    return _blocks(x, b, A, C, lam), [C @ x >= b[:P]]


def _ragged(x, b, A, C, lam):
    return misfit(A[:9, :2], b[:9], x[:2]) + misfit(A[9:, 2:], b[9:], x[2:]), [C @ x == b[:P]]


def lasso_by(name, f=prox.LeastSquares, **fixed):
    def solve(b, A, C, lam, **options):
        return getattr(jadmm, name)(f(A, b), prox.L1(lam**2), zeros(A), **fixed, **options)

    return Case(solve, _lasso)


def mapped_by(name, model, f=prox.LeastSquares, as_map=lambda C: C, **fixed):
    def solve(b, A, C, lam, **options):
        g = {
            _analysis: prox.L1(lam),
            _equality: prox.Point(b[:P]),
            _cone: prox.Shifted(prox.NonNegative(), b[:P]),
            _second_order: prox.Shifted(prox.SecondOrderCone(), b[:P]),
        }[model]
        return getattr(jadmm, name)(f(A, b), g, zeros(A), A=as_map(C), **fixed, **options)

    return Case(solve, model)


def _as_sparse(C):
    return sparse.BCOO((C.ravel(), np.argwhere(np.ones(C.shape))), shape=C.shape)


def _linearised(b, A, C, lam, **options):
    return jadmm.admm(prox.L1(), prox.Point(b[:P]), zeros(A), A=C, **options)


def _both_maps(b, A, C, lam, **options):
    # 2x − Az = −2b with f = ‖x‖²/2 and x = Az/2 − b.
    f, g = prox.SquaredL2(), prox.L1(lam**2)
    solution = jadmm.admm(f, g, zeros(A, M), A=2.0, B=-2 * A, c=-2 * b, **options)
    return solution.replace(x=solution.z, z=solution.x)


def _operator(b, A, C, lam, **options):
    forward = jax.tree_util.Partial(prox.LeastSquares.gradient, prox.LeastSquares(A, b))
    return jadmm.forward_backward(forward, prox.L1(lam**2), zeros(A), **options)


def _proximal_point(b, A, C, lam, **options):
    return jadmm.proximal_point(prox.LeastSquares(A, b), zeros(A), **options)


def _dual_ascent(b, A, C, lam, **options):
    return jadmm.dual_ascent(prox.LeastSquares(A, b), zeros(A), A=C, b=b[:P], **options)


def _decomposition(b, A, C, lam, **options):
    fs, g = jax.vmap(prox.LeastSquares)(*halves(A, b)), prox.Shifted(prox.NonNegative(), b[:P])
    maps = C.reshape(P, 2, 3).transpose(1, 0, 2)
    return jadmm.dual_decomposition(fs, g, zeros(A, 2, 3), A=maps, **options)


def _ragged_decomposition(b, A, C, lam, **options):
    fs = [prox.LeastSquares(A[:9, :2], b[:9]), prox.LeastSquares(A[9:, 2:], b[9:])]
    x0, maps = [zeros(A, 2), zeros(A, 4)], [C[:, :2], C[:, 2:]]
    return jadmm.dual_decomposition(fs, prox.Point(b[:P]), x0, A=maps, **options)


def _sharing(b, A, C, lam, **options):
    fs = jax.vmap(prox.LeastSquares)(*halves(A, b))
    return jadmm.sharing(fs, prox.L1(lam**2), zeros(A, 2, 3), **options)


def _mixed_list(A, b):
    return [prox.LeastSquares(A[:9], b[:9]), smooth(A[9:], b[9:])]


#: Every solver once.
SOLVERS = {
    "admm": mapped_by("admm", _analysis),
    "douglas_rachford": lasso_by("douglas_rachford"),
    "peaceman_rachford": lasso_by("peaceman_rachford"),
    "forward_backward": lasso_by("forward_backward"),
    "proximal_point": Case(_proximal_point, _plain),
    "augmented_lagrangian": mapped_by("augmented_lagrangian", _cone),
    "dual_proximal_gradient": mapped_by("dual_proximal_gradient", _analysis),
    "dual_subgradient": mapped_by("dual_subgradient", _cone),
    "dual_ascent": Case(_dual_ascent, _equality),
    "dual_decomposition": Case(_decomposition, _coupled),
    "consensus": lasso_by("consensus", stacked),
    "sharing": Case(_sharing, _shared),
}
#: The other paths through them.
VARIANTS = {
    "admm x = z": lasso_by("admm"),
    "admm linearised": Case(_linearised, _pursuit),
    "admm with B and c": Case(_both_maps, _lasso),
    "admm sparse": mapped_by("admm", _analysis, as_map=_as_sparse),
    "admm function": mapped_by("admm", _cone, as_map=lambda C: lambda x: C @ x),
    "admm smooth": lasso_by("admm", smooth),
    "admm smooth with A": mapped_by("admm", _analysis, smooth),
    "admm anderson": mapped_by("admm", _analysis, anderson=True),
    "douglas_rachford smooth": lasso_by("douglas_rachford", smooth),
    "forward_backward smooth": lasso_by("forward_backward", smooth),
    "forward_backward operator": Case(_operator, _lasso),
    "augmented_lagrangian equality": mapped_by("augmented_lagrangian", _equality, smooth),
    "augmented_lagrangian fast": mapped_by("augmented_lagrangian", _second_order, accelerate=True),
    "dual_decomposition ragged": Case(_ragged_decomposition, _ragged),
    "consensus list": lasso_by("consensus", _mixed_list),
}
CASES = SOLVERS | VARIANTS


def names(cases, quick=()):
    """Parameters for a test, all slow but the `quick` ones."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in cases]


@functools.cache
def reference(name):
    """Clarabel's x and objective."""
    x = cp.Variable(N)
    value, constraints = CASES[name].model(x, *DATA)
    problem = cp.Problem(cp.Minimize(value), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value, problem.value


def flat(x):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
