"""ADMM on an equilibrated QP, with the constraint Ax = z and a proximal term on x."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg.products import matvec, rmatvec
from jadmm.methods.multipliers import Iterate, largest_rho
from jadmm.problems.qp.problem import Problem
from jadmm.problems.qp.systems import penalised_factor, triangular_inverse

FIRST_RHO = 0.1
_EQUALITY = 1000


def first_penalties(problem: Problem, admm_rho: jax.Array) -> jax.Array:
    """Start mildly: the larger rho is, the more Newton steps a distant minimum takes."""
    rho = jnp.minimum(admm_rho, 1)
    return jnp.where(problem.equal, 10 * rho, rho)


def admm_round(problem: Problem, options: Options, start: Iterate, steps: jax.Array) -> Iterate:
    """Take some steps, then rebalance rho, which is the same for every row of an iterate."""
    P, q, A, _, _ = problem
    alpha, sigma = options.relaxation, start.sigma
    rho = jnp.where(problem.equal, _EQUALITY * start.rho, start.rho)
    rho = jnp.minimum(rho, jnp.maximum(start.rho, largest_rho(problem.eps)))
    root = triangular_inverse(penalised_factor(P, A, rho, sigma))

    def step(state: Any) -> Any:
        x, z, u = state
        target = rmatvec(root, matvec(root, sigma * x - q + rmatvec(A, rho * (z - u))))
        w = alpha * matvec(A, target) + (1 - alpha) * z + u
        z = problem.clip(w)
        return alpha * target + (1 - alpha) * x, z, w - z

    x, z, u = loop.repeat(steps, step, (start.x, start.z, start.y / rho))
    end = start._replace(x=x, z=z, y=rho * u)
    return end._replace(rho=_balanced(problem, end)) if options.rho is None else end


def _balanced(problem: Problem, iterate: Iterate) -> jax.Array:
    """The rho that would make the relative primal and dual residuals equal."""

    def relative(*terms: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(sum(terms))) / jnp.max(jnp.abs(jnp.stack(terms)))

    P, q, A, _, _ = problem
    x, z, y, rho = iterate[:4]
    ratio = relative(matvec(A, x), -z) / relative(matvec(P, x), q, rmatvec(A, y))
    limit = problem.eps**-0.38
    factor = jnp.where(jnp.isnan(ratio), 1, jnp.clip(jnp.sqrt(ratio), 1e-3, 1e3))
    return jnp.clip(rho * factor, 1 / limit, limit)
