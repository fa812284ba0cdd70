"""Other solvers for the lasso workloads, each by its fastest documented call.

Each function takes a workload and returns a `Peer`. Laying the data out as the solver wants it,
and reading its answer back, are not timed.
"""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.lasso_workloads import TOLERANCE, Lasso, relative_gap

# The JAX peers are one or two orders slower than the rest, so they get a slice of the batch.
SLICE = 256


class Peer(NamedTuple):
    call: Callable[[], Any]
    read_x: Callable[[Any], Any]
    problem: Lasso


def spams(problem):
    import spams

    def solve(A, columns):
        return spams.lasso(columns, D=A, lambda1=problem.lam, mode=2, numThreads=os.cpu_count())

    if problem.A.ndim == 2:
        data = [(problem.A, problem.b.T)]
    else:
        data = zip(problem.A, problem.b[..., None], strict=True)
    data = [tuple(map(np.asfortranarray, pair)) for pair in data]
    return Peer(
        lambda: [solve(*pair) for pair in data],
        lambda answers: np.vstack([answer.toarray().T for answer in answers]),
        problem,
    )


def scikit_learn(problem, tol=None):
    """With the loosest power of ten for `tol` that brings 99% within the tolerance."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import Lasso as Estimator

    def fit(A, b, tol):
        # A Gram matrix repays a batch, and not one large problem.
        gram = problem.b.ndim > 1
        options = {"fit_intercept": False, "precompute": gram, "tol": tol, "max_iter": 10_000}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return Estimator(problem.lam / len(A), **options).fit(A, b).coef_

    columns = np.asfortranarray(problem.A) if problem.A.ndim == 2 else None

    def solve(part, tol):
        if part.A.ndim == 2:
            return fit(columns, part.b.T, tol)
        return np.array([fit(A, b, tol) for A, b in zip(part.A, part.b, strict=True)])

    if tol is None:
        part = problem.first(512)
        tol = _loosest(lambda tol: solve(part, tol), part, 1e-2)
    return Peer(lambda: solve(problem, tol), np.asarray, problem)


def lasso_path(problem):
    """scikit-learn's coordinate descent along a path, with `tol` chosen as above."""
    from sklearn import linear_model

    A, alphas = np.asfortranarray(problem.A), problem.lam / len(problem.A)

    def solve(tol):
        with warnings.catch_warnings(action="ignore"):
            options = {"alphas": alphas, "tol": tol, "max_iter": 100_000}
            return linear_model.lasso_path(A, problem.b, **options)[1].T

    tol = _loosest(solve, problem, 1e-2)
    return Peer(lambda: solve(tol), np.asarray, problem)


def lars_path(problem):
    """scikit-learn's exact path, interpolated between its kinks."""
    from scipy.interpolate import interp1d
    from sklearn import linear_model

    alphas = problem.lam / len(problem.A)

    def solve():
        options = {"method": "lasso", "alpha_min": alphas.min(), "max_iter": 100_000}
        with warnings.catch_warnings(action="ignore"):
            kinks, _, x = linear_model.lars_path(problem.A, problem.b, **options)
        return interp1d(kinks, x)(alphas.clip(kinks.min(), kinks.max())).T

    return Peer(solve, np.asarray, problem)


def jaxopt_solver(problem):
    """jaxopt's accelerated proximal gradient as solve(A, b, lam), with implicit derivatives.

    It is given the best constant step for free, and its `tol` is chosen as scikit-learn's is.
    """
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import jaxopt

    step = 1 / float(np.linalg.norm(problem.A, 2, axis=(-2, -1)).max()) ** 2

    def with_tol(tol):
        solver = jaxopt.ProximalGradient(
            lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2,
            jaxopt.prox.prox_lasso,
            stepsize=step,
            tol=tol,
            maxiter=5000,
        )

        def one(A, b, lam):
            return solver.run(jnp.zeros(A.shape[1], A.dtype), lam, A, b).params

        return jax.vmap(one, problem.in_axes)

    start = TOLERANCE[problem.b.dtype.name]
    return with_tol(_loosest(lambda tol: jax.jit(with_tol(tol))(*problem), problem, start))


def _loosest(solve, problem, tol):
    """The largest power of ten, from `tol` down, at which solve(tol) has 99% within tolerance."""
    goal = TOLERANCE[problem.b.dtype.name]
    while tol > 1e-12 and np.mean(relative_gap(problem, solve(tol)) <= goal) < 0.99:
        tol /= 10
    return tol


def jaxopt(problem):
    part = problem.first(SLICE)
    return jax_peer(jax.jit(jaxopt_solver(part)), part)


def textbook_admm(problem):
    """Cholesky once, rho = 1, stopped by the duality gap, under plain `vmap`."""
    tolerance = TOLERANCE[problem.b.dtype.name]

    def one(A, b, lam):
        factor = jax.scipy.linalg.cho_factor(A.T @ A + jnp.eye(A.shape[1], dtype=A.dtype))
        At_b = b @ A

        def step(_, state):
            z, u = state
            v = jax.scipy.linalg.cho_solve(factor, At_b + z - u) + u
            return v - jnp.clip(v, -lam, lam), jnp.clip(v, -lam, lam)

        def unfinished(carry):
            rounds, (z, _) = carry
            r = b - A @ z
            objective = r @ r / 2 + lam * jnp.abs(z).sum()
            theta = r * jnp.minimum(1, lam / jnp.abs(r @ A).max())
            return (objective - theta @ (b - theta / 2) > tolerance * objective) & (rounds < 500)

        def burst(carry):
            return carry[0] + 1, jax.lax.fori_loop(0, 10, step, carry[1])

        return jax.lax.while_loop(unfinished, burst, (0, (0 * At_b, 0 * At_b)))[1][0]

    solve = jax.vmap(one, problem.in_axes)
    return jax_peer(jax.jit(solve), problem.first(SLICE))


def jax_peer(solve, problem, read_x=np.asarray):
    """A solver that takes (A, b, lam) as JAX arrays."""
    data = jax.device_put((problem.A, problem.b, problem.b.dtype.type(problem.lam)))
    return Peer(lambda: solve(*data), read_x, problem)


PEERS = {
    "SPAMS": spams,
    "scikit-learn": scikit_learn,
    "jaxopt": jaxopt,
    "textbook ADMM": textbook_admm,
}
