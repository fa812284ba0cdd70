"""The duality gap of a lasso, and what it certifies.

With r = b − Ax and y = Aᵀr, the dual point s·r is feasible for the largest s ≤ 1 that has
s·|y| ≤ l1, and its gap is ½(1−s)²‖r‖² + Σ(l1·|x| − s·x·y). Written so, it keeps its digits when
it is far below the objective. The ridge term counts as extra rows of A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.inputs import Options
from jadmm.linalg.products import sums_and_maxima
from jadmm.problems.lasso.scaled import Scaled

# An entry of y carries about this many roundings of the terms that make it.
_ROUNDINGS = 2
# The gap has rounding of its own, so one that barely passes could fail when it is recomputed.
_MARGIN = 0.96


class Certificate(NamedTuple):
    """A point x with its y, its objective, its gap, and the user's `dual_residual`."""

    x: jax.Array
    y: jax.Array
    objective: jax.Array
    gap: jax.Array
    residual: jax.Array


class Verdict(NamedTuple):
    """What a check found.

    Attributes:
        met: Whether the gap meets the tolerance.
        roundings: The violation of the optimality conditions, in units of rounding.
        s: The scaling of the dual point. At x = 0 it is lam/lam_max.
    """

    met: jax.Array
    roundings: jax.Array
    s: jax.Array


def relative_tolerance(options: Options, dtype: jnp.dtype) -> jax.Array:
    """The user's rtol, or the default for the dtype."""
    default = 1e-4 if dtype == jnp.float32 else 1e-8
    return jnp.asarray(default if options.rtol is None else options.rtol, dtype)


def certify(
    problem: Scaled, x: jax.Array | None, options: Options, exact: bool = False
) -> tuple[Certificate, Verdict]:
    """Measure x, where ``None`` is zero. `exact` avoids the Gram matrix, which loses digits."""
    if x is None:
        x, y, misfit = jnp.zeros_like(problem.At_b), problem.At_b, problem.b_squared
    else:
        y, misfit = problem.gradient(x, exact)
    penalty, eps = problem.penalty, jnp.finfo(x.dtype).eps
    l1, descent = penalty.l1, penalty.descent(x, y)
    free, pull = l1 == 0, penalty.pull(y)
    (held, slack, loose, x_squared), (shortfall, violation, residual) = sums_and_maxima(
        (l1 * jnp.abs(x), jnp.where(free, 0, -x * descent), jnp.where(free, descent**2, 0), x * x),
        (
            jnp.where(free | (pull <= l1), 0, (pull - l1) / pull),  # 1 − s
            jnp.abs(descent),
            jnp.abs(descent) / problem.columns.scale,
        ),
    )
    objective = misfit / 2 + held
    gap = shortfall**2 * misfit / 2 + (1 - shortfall) * slack + shortfall * held
    # No scaling makes a dual point feasible for an entry with no penalty. Its optimality
    # condition must hold instead, and its first-order cost joins the gap.
    size = jnp.sqrt(problem.b_squared) + jnp.sqrt(x_squared)
    gap = jnp.maximum(gap, 0) + jnp.sqrt(loose) * size
    atol = 0 if options.atol is None else options.atol / problem.unit / problem.unit
    # A gap that rounds to zero does not show a tolerance below one rounding.
    goal = atol + relative_tolerance(options, x.dtype) * objective
    met = jnp.maximum(gap, eps * held) <= _MARGIN * goal
    roundings = jnp.where(violation == 0, 0, violation / (_ROUNDINGS * eps * size))
    return Certificate(x, y, objective, gap, residual), Verdict(met, roundings, 1 - shortfall)
