"""The proofs that a QP has no solution. They take equilibrated data."""

import jax
import jax.numpy as jnp

from jadmm.linalg import precise, tree
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.problems.qp.data import Data

# A ray must rule out solutions up to this many times larger than the current point.
_REACH = 100


def normalised(ray: jax.Array) -> jax.Array:
    """The ray at unit ∞-norm, unless it is zero."""
    size = jnp.max(jnp.abs(ray))
    return ray / jnp.where(size > 0, size, 1)


def cancels(defect: jax.Array, M: jax.Array, ray: jax.Array, slack: float) -> jax.Array:
    """Whether what is left of M·ray is small beside the entries that a unit ray meets in its row.

    Equilibration can leave a whole row tiny, and that row still forbids the ray.
    """
    entries = jnp.max(jnp.where(ray[None] != 0, jnp.abs(M), 0), axis=1)
    return jnp.all(jnp.abs(defect) <= slack * entries)


def proves_infeasible(data: Data, ray: jax.Array, x: jax.Array) -> jax.Array:
    """Whether Aᵀ·ray = 0 and Σ rayᵢ·boundᵢ < 0, for an admissible unit ray and scaled data.

    A feasible x would have ⟨Aᵀ·ray, x⟩ at most that sum, so a defect in the first condition is
    weighed against the size of x.
    """
    defect, pressure = jnp.abs(rmatvec(data.A, ray)), ray * data.bound(ray)
    doubt = _REACH * dot(defect, jnp.abs(x)) + _slack(data) * jnp.sum(jnp.abs(pressure))
    return cancels(defect, data.A.T, ray, _slack(data)) & (tree.total(pressure) < -doubt)


def proves_unbounded(data: Data, ray: jax.Array, y: jax.Array) -> jax.Array:
    """Whether P·ray = 0, qᵀ·ray < 0 and no bound stops A·ray, for a unit ray and scaled data."""
    P, q, A, _, _ = data
    moved = matvec(A, ray)
    defect = jnp.abs(data.admissible(moved))
    doubt = _REACH * dot(defect, jnp.abs(y)) + _slack(data) * dot(jnp.abs(q), jnp.abs(ray))
    flat = jnp.max(jnp.abs(matvec(P, ray))) <= _slack(data) * jnp.max(jnp.abs(P))
    # Where a Gram matrix has lost its curvature to rounding, the slope is faint.
    clean = jnp.where(jnp.abs(ray) > _slack(data), ray, 0)
    curvature = dot(clean, precise.matmul(P, clean))
    terms = dot(jnp.abs(clean), matvec(jnp.abs(P), jnp.abs(clean)))
    flat &= curvature <= data.eps * terms
    doubt += jnp.where(terms > 0, _REACH * data.eps**0.5 * dot(jnp.abs(q), jnp.abs(ray)), 0)
    return flat & cancels(defect, A, ray, _slack(data)) & (dot(q, ray) < -doubt)


def is_feasible(data: Data, x: jax.Array) -> jax.Array:
    """Whether each row is within its bounds as nearly as a ray's equations hold."""
    Ax, terms = matvec(data.A, x), matvec(jnp.abs(data.A), jnp.abs(x))
    return jnp.all(jnp.abs(Ax - data.clip(Ax)) <= _slack(data) * (1 + terms))


def _slack(data: Data) -> float:
    """How nearly a ray's equations must hold: 4e-10 in float64 and 7e-5 in float32."""
    return data.eps**0.6
