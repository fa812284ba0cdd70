"""Minimise ½xᵀGx − cᵀx + Σ max(loᵢ·xᵢ, hiᵢ·xᵢ) by an active set.

With y = c − Gx, the optimum has yᵢ = hiᵢ where xᵢ > 0, yᵢ = loᵢ where xᵢ < 0, and loᵢ ≤ yᵢ ≤ hiᵢ
where xᵢ = 0. The method keeps the first two true on a set S, and moves an entry that breaks the
third away from zero until it holds. Any entry of S that reaches zero on the way leaves. For the
dual of a QP this is the method of Goldfarb and Idnani (1983), and for the lasso that of Osborne,
Presnell and Turlach (2000). A column that depends on S is no special case: it moves until one of
the others leaves.

Finding y over all entries, or *pricing*, costs more than a change of S. So one pricing names
several candidates, and each is priced again, alone, when its turn comes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.loop import inside
from jadmm.methods.active_set.hessians import Column, Hessian
from jadmm.methods.active_set.support import Support

# Candidates are tried while their violation is at least this share of the round's greatest. Lower
# shares price less often, and admit more entries that must leave again.
_WORTH_TRYING = 0.5
# One whose violation has fallen below this share of what it was waits for another turn.
_STILL_GOOD = 0.75
# The violation of a column that depends on S carries the rounding of all those that it repeats.
_DEPENDENT_ROUNDINGS = 16
# The first round that changes nothing may still refine x. The second has met rounding.
_IDLE_ROUNDS = 2


class Quadratic(NamedTuple):
    """The problem. G should have a diagonal of about 1.

    Attributes:
        hessian: G, less its ridge, and c.
        ridge: Shape (n,), or ``None``.
        lo: Shape (n,), which may hold −∞.
        hi: Shape (n,), which may hold ∞.
    """

    hessian: Hessian
    ridge: jax.Array | None
    lo: jax.Array
    hi: jax.Array

    def column(self, S: Support, j: jax.Array) -> Column:
        """Column j of G."""
        column = self.hessian.column(S.memory, S.index, S.top, j)  # type: ignore[arg-type]
        if self.ridge is None:
            return column
        return column._replace(diagonal=column.diagonal + inside.get(self.ridge, j))

    def price(self, S: Support) -> jax.Array:
        """y, but for the ridge's share of it on S."""
        return self.hessian.descent(S.memory, S.index, S.x, S.top)  # type: ignore[arg-type]

    def violations(self, y: jax.Array) -> jax.Array:
        """How far each entry of y is outside its bounds, or minus how far inside."""
        return jnp.maximum(y - self.hi, self.lo - y)

    def size(self, S: Support) -> jax.Array:
        """That of the terms in an entry of y, by which it rounds."""
        return inside.largest(jnp.abs(self.hessian.c)) + jnp.sqrt(inside.dot(S.x, S.x))

    def kink(self, j: jax.Array, x: jax.Array) -> jax.Array:
        """The sign of entry j's value x if it must stop at zero, or else 0."""
        return jnp.where(inside.get(self.lo, j) < inside.get(self.hi, j), jnp.sign(x), 0)


class Run(NamedTuple):
    """The set, the changes that were made to it, and whether it had no room for an entry."""

    S: Support
    pivots: jax.Array
    stuck: jax.Array


def minimise(problem: Quadratic, S: Support, capacity: int, limit: jax.Array) -> Run:
    """From the set S, by about `limit` changes at most, with at most `capacity` entries."""
    eps = jnp.finfo(S.x.dtype).eps

    def one_round(state: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        before, idle = state
        size = problem.size(before.S)
        y = problem.price(before.S)
        run, moved = _settle(problem, before, y)
        # No entry of y has changed by more than `moved`, since no column is longer than 1.
        violations = problem.violations(y) + (moved - eps * size)
        scores = jnp.where(violations > 0, violations * run.S.outside, 0)
        run, found = _try_candidates(problem, run, scores, eps * size, capacity, limit)
        changed = run.pivots > before.pivots
        optimal = ~changed & ~found & (moved <= eps**0.5 * size)
        return run, jnp.where(changed, 0, jnp.where(optimal, _IDLE_ROUNDS, idle + 1))

    def unfinished(state: tuple[Run, jax.Array]) -> jax.Array:
        run, idle = state
        return (idle < _IDLE_ROUNDS) & (run.pivots < limit) & ~run.stuck

    start = Run(S, jnp.int32(0), jnp.asarray(False))
    return inside.loop(unfinished, one_round, (start, jnp.int32(0)))[0]


def admit(problem: Quadratic, S: Support, x: jax.Array, capacity: int) -> Support:
    """Give the empty set S the nonzero entries of x, less any that depend on those before."""

    def consider(j: jax.Array, S: Support) -> Support:
        value = inside.get(x, j)

        def eliminate(S: Support) -> Support:
            column = problem.column(S, j)
            eliminated = S.eliminate(column)
            entry = j, column, eliminated, value, problem.kink(j, value)
            return inside.when(eliminated.independent, lambda S: S.add(problem.hessian, *entry), S)

        return inside.when((value != 0) & (S.count < capacity), eliminate, S)

    return inside.repeat(len(x), consider, S)


def _settle(problem: Quadratic, run: Run, y: jax.Array) -> tuple[Run, jax.Array]:
    """Newton steps that make y meet its bounds on S, and a bound on √(dᵀGd) for their move d.

    They follow a start that is warm, or a change of the bounds, and otherwise clear rounding.
    """
    S = run.S
    lo, hi = S.on_slots(problem.lo), S.on_slots(problem.hi)
    sign = jnp.where(S.x == 0, S.sign, jnp.sign(S.x))
    S = S._replace(sign=sign, kink=jnp.where(lo < hi, sign, 0))
    residual = S.on_slots(y) - jnp.where(sign > 0, hi, lo)
    if problem.ridge is not None:
        residual -= S.on_slots(problem.ridge) * S.x
    residual = jnp.where(sign == 0, 0, residual)

    def step(state: tuple[jax.Array, Run, jax.Array, jax.Array]) -> tuple:
        _, run, residual, moved = state
        direction, decrement = run.S.solve(residual)
        run, length, blocked = _advance(run, direction, jnp.ones_like(decrement))
        return blocked, run, (1 - length) * residual, moved + length * jnp.sqrt(decrement)

    start = S.count > 0, run._replace(S=S), residual, jnp.zeros((), y.dtype)
    _, run, _, moved = inside.loop(lambda state: state[0], step, start)
    return run, moved


def _try_candidates(
    problem: Quadratic,
    run: Run,
    scores: jax.Array,
    noise: jax.Array,
    capacity: int,
    limit: jax.Array,
) -> tuple[Run, jax.Array]:
    """Enter the entries with the best scores that still violate their bounds. Say if any had one."""
    ranks = inside.fold_lanes(lax.max, inside.ranked(scores), 0, _lanes(len(scores)))
    candidates = inside.place(ranks, len(scores))
    scores = inside.gather(scores, candidates)
    first = inside.argmax(scores)
    best = inside.get(scores, first)

    def promising(state: tuple[Run, jax.Array, jax.Array]) -> jax.Array:
        run, scores, lane = state
        return (inside.get(scores, lane) > _WORTH_TRYING * best) & (run.pivots < limit) & ~run.stuck

    def consider(state: tuple[Run, jax.Array, jax.Array]) -> tuple[Run, jax.Array, jax.Array]:
        run, scores, lane = state
        j, score = inside.get(candidates, lane), inside.get(scores, lane)
        column = problem.column(run.S, j)
        y = inside.get(problem.hessian.c, j) - inside.dot(column.on_set, run.S.x)
        above, below = y - inside.get(problem.hi, j), inside.get(problem.lo, j) - y
        violation = jnp.maximum(above, below)
        violated = violation > noise
        chosen = violated & (violation >= _STILL_GOOD * score)
        scores = inside.put(scores, jnp.where(violated & ~chosen, violation, 0), lane)
        way = jnp.where(above > below, 1, -jnp.ones_like(y))
        entry = _Entry(j, column, way, noise)
        run = _enter(problem, run, entry, jnp.where(chosen, violation, 0), capacity)
        return run, scores, inside.argmax(scores)

    return inside.loop(promising, consider, (run, scores, first))[0], best > 0


def _lanes(n: int) -> int:
    """How many candidates a pricing names: more where it costs more."""
    return inside.LANES * min(max(n // 1024, 1), 8)


class _Entry(NamedTuple):
    """Entry j on its way from zero to the side `way`. A violation below `noise` is rounding."""

    j: jax.Array
    column: Column
    way: jax.Array
    noise: jax.Array


def _enter(problem: Quadratic, run: Run, entry: _Entry, violation: jax.Array, capacity: int) -> Run:
    """Move an entry from zero until its violation is gone, and give it a slot."""
    j, column, way, noise = entry

    def step(state: tuple[jax.Array, Run, jax.Array]) -> tuple[jax.Array, Run, jax.Array]:
        violation, run, value = state
        eliminated = run.S.eliminate(column)
        fits = eliminated.independent & (run.S.count < capacity)
        real = fits | (value != 0) | (violation > _DEPENDENT_ROUNDINGS * noise)
        reach = jnp.where(real, violation / eliminated.curvature, 0)
        run, length, blocked = _advance(run, -way * eliminated.u, reach, fits)
        value += way * length

        def add(S: Support) -> Support:
            return S.add(problem.hessian, j, column, eliminated, value, problem.kink(j, value))

        joins = fits & ~blocked
        S = inside.when(joins, add, run.S)
        run = Run(S, run.pivots + joins.astype(jnp.int32), real & ~fits & ~blocked)
        return jnp.where(blocked, violation - length * eliminated.curvature, 0), run, value

    start = violation, run, jnp.zeros_like(violation)
    return inside.loop(lambda state: state[0] > 0, step, start)[1]


def _advance(
    run: Run, direction: jax.Array, reach: jax.Array, freely: jax.Array | bool = True
) -> tuple[Run, jax.Array, jax.Array]:
    """Move S by up to reach·direction, and drop the entry that blocks it by reaching zero.

    If none does, it moves only if it may move `freely`. Last come the length, and whether one did.
    """
    S = run.S
    tiny = jnp.finfo(S.x.dtype).tiny ** 0.5
    closing, distance = -S.kink * direction, S.kink * S.x
    rates = jnp.where(closing > 0, closing / jnp.where(distance > tiny, distance, tiny), 0)
    slot = inside.argmax(rates)
    rate = inside.get(rates, slot)
    blocked = rate * reach > 1
    length = jnp.where(blocked, 1 / rate, jnp.where(freely, reach, 0))
    S = inside.when(blocked, lambda S: S.drop(slot), S._replace(x=S.x + length * direction))
    return run._replace(S=S, pivots=run.pivots + blocked.astype(jnp.int32)), length, blocked
