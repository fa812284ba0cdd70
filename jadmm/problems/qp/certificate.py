"""The residuals that prove a point optimal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.driver import Certificate, Error
from jadmm.inputs import Options
from jadmm.linalg.products import matvec, rmatvec, sums_and_maxima
from jadmm.problems.qp.data import Data

#: The default rtol, in float32 and in float64.
TOLERANCES = 1e-4, 1e-9
# The default atol leaves room for this many roundings.
_FLOOR = 8


class Point(NamedTuple):
    """A primal and dual point in the user's units, with z = Ax clipped to the bounds."""

    x: jax.Array
    y: jax.Array
    z: jax.Array
    objective: jax.Array


def certify(data: Data, x: jax.Array, y: jax.Array, options: Options) -> Certificate:
    """Measure ‖Ax − z‖∞, ‖Px + q + Aᵀy‖∞ and |xᵀPx + qᵀx + Σ yᵢ·boundᵢ|.

    Each must be within atol + rtol·(its largest term) with its own rounding error added, so that
    the verdict stands when someone sums the same terms in another order. The hint is
    the worst error in units of rounding.
    """
    P, q, A, lower, upper = data
    Px, Ax, At_y = rmatvec(P, x), matvec(A, x), rmatvec(A, y)
    z, pressure = data.clip(Ax), y * data.bound(y)
    Px_terms = rmatvec(jnp.abs(P), jnp.abs(x))
    (quadratic, linear, x_terms), (dual, dual_size, dual_terms, cost_unit) = sums_and_maxima(
        (x * Px, x * q, jnp.abs(x) * (Px_terms + jnp.abs(q))),
        (
            jnp.abs(Px + q + At_y),
            _largest(Px, q, At_y),
            Px_terms + jnp.abs(q) + rmatvec(jnp.abs(A), jnp.abs(y)),
            _largest(q, jnp.diagonal(P)),
        ),
    )
    (support, y_terms), (primal, primal_size, primal_terms, bound_unit) = sums_and_maxima(
        (pressure, jnp.abs(pressure)),
        (
            jnp.abs(Ax - z),
            _largest(Ax, z),
            matvec(jnp.abs(A), jnp.abs(x)),
            _largest(*(jnp.where(jnp.isinf(bound), 0, bound) for bound in (lower, upper))),
        ),
    )
    gap = jnp.abs(quadratic + linear + support)
    errors = jnp.stack([primal, dual, gap])
    sizes = jnp.stack([primal_size, dual_size, _largest(quadratic, linear, support)])
    noise = data.eps / 2 * jnp.stack([primal_terms, dual_terms, x_terms + y_terms])

    atol = options.atol
    if atol is None:
        # Data in small units must not pass for solved. The dual residual gets no floor, which
        # would grow along the ray of an unbounded problem until it hid it.
        units = jnp.stack([bound_unit, cost_unit, cost_unit])
        atol = (1e-5 if x.dtype == jnp.float32 else 1e-9) * jnp.where(
            units > 0, jnp.minimum(units, 1), 1
        )
        atol += noise * jnp.asarray([_FLOOR, 0, _FLOOR], x.dtype)
    point = Point(x, y, z, quadratic / 2 + linear)
    return Certificate(
        point,
        point.objective,
        primal,
        dual,
        gap,
        tuple(map(Error, errors + noise, sizes, (0, 0, 0), jnp.broadcast_to(atol, 3))),
        merit=jnp.ceil(8 * jnp.log2(jnp.max(errors / (sizes + atol + errors)) + data.eps)),
        hint=jnp.max(jnp.where(errors == 0, 0, errors / noise)),
    )


def _largest(*values: jax.Array) -> jax.Array:
    first, *rest = map(jnp.abs, values)
    return jnp.maximum(first, _largest(*rest)) if rest else first
