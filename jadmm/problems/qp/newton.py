"""The Newton steps of the QP's fallback, which share one factorisation site.

Interior points, the polish and the method of multipliers each factor P + Aᵀ·diag(rho)·A + sigma·I
for a step. They differ in rho and sigma, and in what they do with the factor. A method goes by the
age at which it begins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.products import everywhere
from jadmm.linalg.systems import SparseSystem
from jadmm.methods.base import multipliers
from jadmm.methods.base.multipliers import Iterate
from jadmm.phases import interior_point, polish
from jadmm.phases.program import Program
from jadmm.problems.qp.state import INTERIOR_AGE, MULTIPLIERS_AGE, POLISH_AGE, REBASED_AGE
from jadmm.transforms.batching import only_if

# An interior point with a larger error than this is no help to the method of multipliers.
_PROMISING = 1e-2
# A guess is mended for about as many steps as interior points would take.
_POLISHES = 8


class Guess(NamedTuple):
    """A point, and for each row 1 or −1 if it seems to press on its upper or lower bound."""

    x: jax.Array
    y: jax.Array
    side: jax.Array


class Ended(NamedTuple):
    """The point to certify, the iterate to go on from, and the steps that were taken."""

    x: jax.Array
    y: jax.Array
    at: Iterate
    steps: jax.Array


class _State(NamedTuple):
    method: jax.Array
    interior: interior_point.State
    guess: Guess
    at: Iterate
    steps: jax.Array
    going: jax.Array


def run(
    program: Program, method: jax.Array, at: Iterate, limit: jax.Array, with_multipliers: bool
) -> Ended:
    """One round of at most `limit` steps, on an equilibrated program.

    Interior points run until the active rows are plain, and end with a polish. A polish is one
    step, or a few if it mends its guess. The multipliers solve one subproblem, or in a new basis
    take every step that they may.
    """
    interior, is_guessed = interior_point.InteriorPoint(program), method == POLISH_AGE
    # A sparse program has no fast loop, so its guess is only that of a warm start.
    mends = isinstance(program.system, SparseSystem)

    def step(state: _State) -> _State:
        method, inside, guess, at, steps, going = state
        finished = (method == INTERIOR_AGE) & (~inside.going | (steps == limit - 1))
        method = jnp.where(finished, POLISH_AGE, method)
        is_interior, is_polish = going & (method == INTERIOR_AGE), going & (method == POLISH_AGE)
        is_multipliers = going & (method >= MULTIPLIERS_AGE)

        penalties = interior.penalties(inside)
        penalties = tree.where(is_polish, polish.penalties(program, guess.side), penalties)
        if with_multipliers:
            at = only_if(is_multipliers & at.solved, lambda: multipliers.recentred(program, at), at)
            rho = jnp.where(program.equal | (at.y != 0), at.rho, 0)
            own = rho, jnp.maximum(at.sigma, program.system.least_sigma)
            penalties = tree.where(is_multipliers, own, penalties)
        solve = program.system.factor(*tree.cast(penalties, at.x.dtype))

        def interior_step() -> tuple[interior_point.State, Guess]:
            moved = interior.step(inside, solve)
            return moved, Guess(*interior.estimate(moved))

        def polish_step() -> Guess:
            x, y = polish.step(program, *guess, solve)
            return Guess(x, y, polish.corrected(program, x, y, guess.side) if mends else guess.side)

        def multipliers_step() -> Iterate:
            return multipliers.descend(program, at, lambda rhs: solve(rhs)[0])

        inside, guess = only_if(is_interior, interior_step, (inside, guess))
        guess = only_if(is_polish, polish_step, guess)
        if with_multipliers:
            at = only_if(is_multipliers, multipliers_step, at)
        goes_on = is_interior | (method == REBASED_AGE) | (is_multipliers & ~at.solved)
        if mends:
            changed = ~everywhere(guess.side == state.guess.side)
            goes_on |= is_polish & is_guessed & changed & (steps + 1 < _POLISHES)
        return _State(method, inside, guess, at, steps + 1, goes_on & (steps + 1 < limit))

    guess = Guess(at.x, at.y, jnp.where(program.equal, 0, jnp.sign(at.y)))
    start = _State(method, interior.start(), guess, at, jnp.int32(0), limit > 0)
    end = lax.while_loop(lambda state: state.going, step, loop.varying(start))

    # A round of no steps may check an interior point, none of whose multipliers is exactly zero.
    # An answer's must be, since its derivative holds every other row at its bound.
    is_slack = (limit == 0) & (jnp.abs(at.y) < jnp.abs(program.bound(at.y) - at.z))
    own = end.at.x, jnp.where(is_slack, 0, end.at.y)
    x, y = tree.where(method >= MULTIPLIERS_AGE, own, end.guess[:2])
    # If the active rows were wrong, the point before the polish is the better one to go on from.
    inner_x, inner_y, _ = interior.estimate(end.interior)
    inner = end.at._replace(x=inner_x, z=program.clip(program.A @ inner_x), y=inner_y)
    return Ended(x, y, tree.where(end.interior.error < _PROMISING, inner, end.at), end.steps)
