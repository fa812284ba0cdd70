"""The duality gap of a lasso, and what it certifies.

With r = b − Ax and y = Aᵀr, the dual point s·r is feasible for the largest s ≤ 1 that has
s·|y| ≤ l1, and its gap is ½(1−s)²‖r‖² + Σ(l1·|x| − s·x·y). Written so, it is a sum of terms that
are not negative, and it keeps its digits when the objective is large. The ridge term counts as
extra rows of A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jadmm.inputs import Options
from jadmm.problems.lasso.scaled import Scaled

# An entry of y carries about this many roundings of the terms that make it.
_ROUNDINGS = 2


class Certificate(NamedTuple):
    """A point x with its y, its objective and its gap.

    Attributes:
        violation: The largest violation of the optimality conditions.
        noise: The rounding error in an entry of y.
    """

    x: jax.Array
    y: jax.Array
    objective: jax.Array
    gap: jax.Array
    violation: jax.Array
    noise: jax.Array


class Verdict(NamedTuple):
    """Whether a point meets the tolerance, and whether it would but for rounding."""

    met: jax.Array
    at_floor: jax.Array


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
    l1, pull, descent = penalty.l1, penalty.pull(y), jnp.abs(penalty.descent(x, y))
    free = l1 == 0

    held = jnp.sum(l1 * jnp.abs(x))
    slack = jnp.sum(jnp.where(free, 0, l1 * jnp.abs(x) - x * y))
    excess = jnp.maximum(jnp.max(jnp.where(free, 0, (pull - l1) / l1)), 0)
    shortfall = jnp.where(jnp.isinf(excess), 1, excess / (1 + excess))  # 1 − s
    objective = misfit / 2 + held
    gap = shortfall**2 * misfit / 2 + (1 - shortfall) * slack + shortfall * held

    size = jnp.sqrt(problem.b_squared) + jnp.sqrt(jnp.sum(x * x))
    noise = _ROUNDINGS * eps * size
    violation = jnp.max(descent)
    atol = 0 if options.atol is None else options.atol / problem.unit / problem.unit
    allowed = atol + relative_tolerance(options, x.dtype) * objective
    # No scaling makes a dual point feasible for an entry with no penalty, so the gap leaves those
    # out, and their optimality conditions must hold instead.
    loose = jnp.max(jnp.where(free, descent, 0))
    gap = jnp.maximum(gap, 0) + loose * size
    # A gap that rounds to zero does not show a tolerance below one rounding.
    met = jnp.maximum(gap, eps * held) <= allowed
    return Certificate(x, y, objective, gap, violation, noise), Verdict(met, violation <= noise)
