"""What a point may still gain along a nearly flat direction, which small residuals do not show.

Such directions come from columns that are almost dependent, as in a table of raw data. Newton's
damping keeps it from following them, so it leaves a residual above its target, or else terms that
cancel. Only then is the gain estimated, by the Newton decrement of a system that is damped by no
more than its rounding.
"""

import chex
import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Certificate
from jadmm.driver.certificate import coarsest
from jadmm.inputs import Options
from jadmm.linalg import lapack, tree
from jadmm.linalg.products import dot, matmul, matvec
from jadmm.problems.conic import newton
from jadmm.problems.conic.certificate import certify, largest, relative_tolerance
from jadmm.problems.conic.data import Data, Point

# A curvature that the damping hides is taken to be up to this many times smaller than it.
_HIDDEN = 1024
# An active row counts as a curvature of one over this. A stiffer one would round the rest away.
_SOFTNESS = 1 / 32


def checked(
    data: Data, point: Point, options: Options, live: chex.Numeric, is_far: chex.Numeric = False
) -> Certificate:
    """The point's certificate, with that gain in its bound on the objective's error.

    The gain is always estimated for a point that `is_far` out of scale with the user's data.
    """
    found = certify(data, point, options)
    assert found.excess is not None
    point, rtol = found.point.point, relative_tolerance(data, options)
    columns = data.stationarity(point.x, point.y)
    close = tree.every([e.value <= e.goal(options, rtol) + e.floor for e in found.errors])
    excess = found.excess
    # Cancelling terms raise the floor, which excuses a gain only if the objective is lost in it.
    resolved = excess.size > excess.floor
    cancels = resolved & (is_far | (excess.floor > coarsest(rtol, rtol.dtype) * excess.size))
    # Such a point has gone far along a flat direction, where rounding may hide a slope.
    noise = jnp.where(cancels, data.eps * data.terms(point.x, point.y)[1], 0)
    gain = loop.when(
        live & close & (cancels | (largest(columns) > newton.target(data, rtol))),
        lambda _: _hidden_gain(data, point, columns, noise),
        jnp.zeros_like(columns[0]),
        rare=True,
        cpu_width=1,
        scratch=data.scratch,
    )
    value = jnp.maximum(excess.value, data.cost * gain + jnp.where(resolved, excess.floor, 0))
    return found._replace(excess=excess._replace(value=value))


def _hidden_gain(data: Data, point: Point, columns: jax.Array, noise: jax.Array) -> jax.Array:
    """The decrement of the residual `columns`, each entry of which is uncertain by its `noise`."""

    def stiffness(slope: jax.Array) -> jax.Array:
        return (1 - slope) / (slope + _SOFTNESS)

    slopes = data.product.split(point.s - point.y).jacobians
    if data.tables is None:
        lower = jnp.tril(newton.cholesky(data, slopes, stiffness, data.eps))
        root = lapack.triangular_inverse(lower)
        inverse = matmul(root.T, root)
        step, spread = matvec(inverse, columns), matvec(inverse**2, noise**2)
        damping = data.eps + newton.FACTOR_ROUNDINGS * data.eps * jnp.sum(lower**2, 1)
    else:
        # With no inverse at hand, the noise is sampled: at signs that follow no pattern.
        signs = jnp.sign(jnp.sin(jnp.arange(1, len(noise) + 1, dtype=noise.dtype) ** 1.5))
        solve = newton.factor(data, slopes, stiffness, data.least_shift)
        step, sample = jax.vmap(solve)(jnp.stack([columns, signs * noise]))[0]
        spread, damping = sample**2, jnp.full_like(step, data.least_shift)
    # The last term is the share of the decrement that only the damping kept finite.
    return dot(columns, step) + _HIDDEN * dot(damping, step**2 + spread)
