"""How far a point's objective is from the optimum, which small residuals alone do not tell.

If P(x − d) + q + Aᵀy′ = 0 and y′ has the signs of y, duality bounds the distance by
½dᵀPd + Σ |y′ᵢ|·|boundᵢ − (Ax)ᵢ|.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Certificate
from jadmm.linalg import lapack, precise
from jadmm.linalg.products import dot, matvec, rmatvec, sums_and_maxima
from jadmm.problems.qp.certificate import bounded
from jadmm.problems.qp.data import Data
from jadmm.problems.qp.factors import Metric, Pair
from jadmm.problems.qp.systems import penalised_factor

# A curvature below the damping is trusted to within the first factor, and down to the second.
_MARGIN, _HIDDEN = 4, 1024
_ATTEMPTS = 4


def by_inverse(found: Certificate, data: Data, metric: Metric) -> jax.Array:
    """The bound with y′ = y except on equalities. Infinite if the metric cannot vouch for it."""
    residual, noise, complementarity = found.hint[:3]
    inverse, weights = metric.inverse, metric.weights
    spread, half = jnp.sum(inverse * inverse, 0), matvec(inverse, residual)
    (decrement, condition), _ = sums_and_maxima(
        (half * half + spread * noise * noise, spread * metric.diagonal)
    )
    miss = data.D(found.point.x) - found.point.z
    trusted = metric.definite & (condition * data.eps < 0.25)
    return jnp.where(trusted, decrement + complementarity + dot(miss, weights * miss), jnp.inf)


def vouched(found: Certificate, data: Data, metric: Metric) -> tuple[Certificate, jax.Array]:
    """The certificate with the bound of `by_inverse`, and whether its point is sound at all."""
    sound = metric.definite & jnp.isfinite(found.primal + found.dual + found.point.objective)
    error = jnp.where(sound, by_inverse(found, data, metric), jnp.inf)
    found = bounded(found, error, found.point.objective)
    # A merit of NaN ends the phase, and keeps the point from being returned.
    return found._replace(merit=jnp.where(sound, found.rank, jnp.nan)), sound


class _Attempt(NamedTuple):
    kept: jax.Array  # The rows whose multipliers have not changed sign.
    excess: jax.Array
    left: jax.Array


def by_newton_step(data: Data, factored: Pair, x: jax.Array, y: jax.Array) -> Pair:
    """The bound for any P, with d and y′ from a step on the active rows, and the objective.

    The data and `factored` come from `equilibrate`. The step divides by curvatures as small as a
    rounding, so its residual needs extra digits.
    """
    (P, q, A, _, _), eps, (shape, size) = data, data.eps, factored
    bound = data.pressed(y)
    residual = _product(jnp.hstack([shape, A.T]), jnp.concatenate([size * x, y]), q)
    slack = _product(A, x, -bound)
    objective = (dot(x, residual + q) - dot(y, bound + slack)) / 2
    # The damping is a rounding of rho, so a large rho would hide a slope that leads far.
    curvature = jnp.abs(jnp.diagonal(P))
    rho = jnp.mean(curvature) + 0.1 / (1 + jnp.max(jnp.abs(x)))
    sigma = jnp.where(jnp.diagonal(P) > 0, 0, eps * rho)

    def attempt(last: _Attempt) -> _Attempt:
        rhos, dropped = jnp.where(last.kept, rho, 0), jnp.where(last.kept, 0, y)
        rhs = residual - rmatvec(A, dropped)
        factor = penalised_factor(P, A, rhos, sigma)
        d = lapack.cholesky_solve(factor, rhs)
        moved = y - dropped - rhos * matvec(A, d)
        flipped = ~data.equal & (jnp.sign(moved) * jnp.sign(y) < 0)
        damping = sigma + 4 * eps * (curvature + rmatvec(A * A, rhos))
        # Solving again leaves the part of d that only the damping stopped. Measure its curvature.
        flat = lapack.cholesky_solve(factor, damping * d)
        true = jnp.abs(dot(flat, _product(shape, size * flat, 0)) + dot(rhos, matvec(A, flat) ** 2))
        hidden = jnp.fmin(_MARGIN * dot(flat, damping * flat) / true, _HIDDEN)
        excess = jnp.abs(dot(rhs, d)) + hidden * dot(d, damping * d)
        excess += dot(jnp.maximum(jnp.abs(moved), jnp.abs(y)), jnp.abs(slack))
        left = jnp.where(flipped.any(), last.left - 1, 0)
        return _Attempt(last.kept & ~flipped, jnp.where(flipped.any(), jnp.inf, excess), left)

    first = _Attempt(data.equal | (y != 0), jnp.full_like(rho, jnp.inf), jnp.int32(_ATTEMPTS))
    end = lax.while_loop(lambda last: last.left > 0, attempt, loop.varying(first))
    return end.excess, objective


def _product(matrix: jax.Array, vector: jax.Array, plus: chex.Numeric) -> jax.Array:
    """matrix·vector + plus, to far below a rounding of each row's largest term."""
    if vector.dtype == jnp.float64:  # It has digits to spare, so a shared matrix stays shared.
        return precise.matmul(matrix, vector, plus)
    return precise.matvec(matrix, vector, plus)
