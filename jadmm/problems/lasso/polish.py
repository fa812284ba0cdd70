"""Polish: ADMM finds the support long before the digits, so finish on a few columns.

Every polish descends within an orthant, where the objective is quadratic. An entry that would
cross zero stops at zero, and one that is pulled hard enough leaves zero, so it also mends a
support that is slightly wrong. None is trusted: the gap judges what it returns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import loop
from jadmm.linalg import select, tree
from jadmm.linalg.factor import cholesky, cholesky_solve
from jadmm.linalg.products import count, matvec, sums_and_maxima
from jadmm.problems.lasso.scaled import Penalty, Scaled

_BURST = 4
_LEAST_SET = 40
_NEWTON_STEPS = 6


def working_set_size(m: int, n: int) -> int:
    """How many columns a quick polish takes.

    A polish costs some tens of passes over a size×size matrix, and a step of ADMM costs
    n·min(m, n) at the much higher rate of a matrix product. This size makes a polish cost a few
    steps, rounded to whole vector registers.
    """
    return min(n, max(_LEAST_SET, 16 * round((n * min(m, n)) ** 0.25 / 4)))


def cpu_width(size: int, dtype: jnp.dtype) -> int:
    """How many polishes a CPU runs together: few, as they all wait for the slowest."""
    return max(1, min(32, 2**20 // (size**2 * dtype.itemsize)))


def _reciprocal(curvature: jax.Array) -> jax.Array:
    return jnp.where(curvature > 0, 1 / curvature, 0)


def _priority(penalty: Penalty, x: jax.Array, y: jax.Array) -> jax.Array:
    """In [0, 1]: the support, largest first, then the entries that are nearest to joining it."""
    claim = jnp.where(x != 0, jnp.abs(x), penalty.pull(y))
    share = jnp.where(claim > 0, claim / (claim + penalty.l1), 0)
    return jnp.where(x != 0, 1 + share, 0.99 * share) / 2


def _stay_in_orthant(moved: jax.Array, x: jax.Array, descent: jax.Array, g: Penalty) -> jax.Array:
    crossed = moved * jnp.where(x != 0, x, descent) < 0
    return jnp.where(crossed if g.positive else crossed & (g.l1 > 0), 0, moved)


def _conjugate_gradients(
    gradient: Callable[[jax.Array], jax.Array],
    normal: Callable[[jax.Array], jax.Array],
    penalty: Penalty,
    x: jax.Array,
    goal: jax.Array,
    limit: int,
) -> jax.Array:
    """Descend until the steepest descent has norm `goal`. `normal` is the product with AᵀA."""

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, direction, bent, curvature, _ = state
        descent = penalty.descent(x, gradient(x))
        (overlap, error), _ = sums_and_maxima((descent * bent, descent * descent))
        conjugacy = jnp.where(overlap < 0, -overlap * _reciprocal(curvature), 0)
        direction = descent + jnp.where(x != 0, conjugacy * direction, 0)
        bent = normal(direction) + penalty.ridge(direction)
        (curvature, slope), _ = sums_and_maxima((direction * bent, direction * descent))
        x = _stay_in_orthant(x + slope * _reciprocal(curvature) * direction, x, descent, penalty)
        return x, direction, bent, curvature, error

    def unfinished(carry: tuple[jax.Array, Any]) -> jax.Array:
        return (carry[0] < limit) & (carry[1][-1] > goal**2)

    def burst(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        return carry[0] + _BURST, loop.repeat(_BURST, step, carry[1])

    zero, infinite = jnp.zeros_like(x), jnp.full_like(goal, jnp.inf)
    start = loop.varying((jnp.int32(0), (x, zero, zero, infinite, infinite)))
    return jax.lax.while_loop(unfinished, burst, start)[1][0]


def _noise(problem: Scaled) -> jax.Array:
    return jnp.finfo(problem.b.dtype).eps * jnp.sqrt(problem.b_squared)


def quick_polish(problem: Scaled, x: jax.Array, y: jax.Array, rtol: jax.Array) -> jax.Array:
    """Conjugate gradients on a working set, whose Gram matrix fits in the fastest cache."""
    m, n = problem.columns.A.shape
    size, priority = working_set_size(m, n), _priority(problem.penalty, x, y)
    index = select.largest(priority, size) if size < n else jnp.arange(n, dtype=jnp.int32)
    normal = functools.partial(matvec, problem.columns.block(index))
    At_b, penalty = select.take(problem.At_b, index), problem.penalty.on(index)
    # The gap is about the largest violation over l1, times the objective. Finite differences of
    # the answer need more digits, which are taken where they cost little beside the steps.
    double = x.dtype == jnp.float64
    cheap = len(index) <= _LEAST_SET or not problem.columns.shared
    goal = (1e-4 if double and cheap else 1) * rtol * jnp.min(penalty.l1)
    x = _conjugate_gradients(
        lambda x: At_b - normal(x) - penalty.ridge(x),
        normal,
        penalty,
        jnp.where(index < n, select.take(x, index), 0),
        goal=jnp.maximum(goal, _noise(problem)),
        # A private matrix's first working sets are seldom final.
        limit=(32 if problem.columns.shared else 20) + 16 * double,
    )
    return select.spread(x, index, n)


def careful_polish(problem: Scaled, x: jax.Array, y: jax.Array) -> jax.Array:
    """Newton steps, unless a ridge or repeated columns make the support too large to factor."""
    m, n = problem.columns.A.shape
    if newton_size(m, n) == n:
        return _newton(problem, x, y)
    return jax.lax.cond(
        count(x != 0, x.dtype) < newton_size(m, n),
        lambda: _newton(problem, x, y),
        lambda: _conjugate_gradients(
            lambda x: problem.gradient(x, exact=True)[0],
            problem.columns.normal,
            problem.penalty,
            x,
            goal=_noise(problem),
            limit=2 * m,
        ),
    )


def newton_size(m: int, n: int) -> int:
    """How many columns a Newton polish takes: a solution needs at most m, a guess a few more."""
    return min(n, m + max(8, m // 4))


def _newton(problem: Scaled, x: jax.Array, y: jax.Array) -> jax.Array:
    """Newton steps on the support, which do not care how ill-conditioned it is."""
    m, n = problem.columns.A.shape
    size = newton_size(m, n)
    # Sorting costs little beside the factors, and compiles sooner than `select.largest`.
    priority = _priority(problem.penalty, x, y)
    index = jax.lax.top_k(priority, size)[1] if size < n else jnp.arange(n, dtype=jnp.int32)
    penalty = problem.penalty.on(index)
    gram = problem.columns.block(index) + jnp.diag(penalty.ridge(jnp.ones(size, x.dtype)))
    eye = jnp.eye(size, dtype=x.dtype)
    # This keeps dependent columns factorable. The step along their null space is then long, and
    # ends where an entry reaches zero, which is how a surplus column leaves.
    damping = 4 * size**0.5 * jnp.finfo(x.dtype).eps * eye
    powers = np.linspace(0, 1, 5, dtype=x.dtype)

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, may_grow = state
        y = select.take(problem.gradient(select.spread(x, index, n), exact=True)[0], index)
        descent = penalty.descent(x, y)
        # One entry joins at a time, at the minimum of a face, so that it moves the right way.
        outside = jnp.where(x == 0, jnp.abs(descent), 0)
        joining = may_grow & (outside > 0) & (jnp.arange(size) == jnp.argmax(outside))
        face = (x != 0) | joining | ((penalty.l1 == 0) & (not penalty.positive))
        factor = cholesky(jnp.where(face[:, None] & face[None], gram + damping, eye))
        direction = cholesky_solve(factor, jnp.where(face, descent, 0))
        # Try the full step, some shorter ones, and the step to the first zero, which always helps.
        blocked = (x != 0) & (_stay_in_orthant(x + direction, x, descent, penalty) == 0)
        reach = jnp.where(blocked, -x / direction, 1)
        first = jnp.argmin(reach)
        lengths = jnp.where(powers < 1, reach[first] ** powers, reach[first])

        def attempt(length: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = _stay_in_orthant(x + length * direction, x, descent, penalty)
            moved = jnp.where(blocked & (reach <= length), 0, moved)
            d = moved - x
            return moved, jnp.sum(d * (descent - matvec(gram, d) / 2))

        points, gains = jax.vmap(attempt)(lengths)
        best = jnp.argmax(gains)
        return tree.where(gains[best] > 0, points[best], x), ~blocked[first]

    x, _ = loop.repeat(_NEWTON_STEPS, step, (select.take(x, index), jnp.asarray(False)))
    return select.spread(x, index, n)
