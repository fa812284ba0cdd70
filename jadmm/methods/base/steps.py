"""The phase that runs a method: bursts of its step, each judged by its residuals."""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.methods.base import operators
from jadmm.methods.base.anderson import without_memory
from jadmm.methods.base.excess import estimate
from jadmm.methods.base.method import Method, imbalance
from jadmm.methods.base.stopping import SETTLE, Seen, weigh
from jadmm.solution import Status
from jadmm.transforms.fusion import scalars_once

# The step size is tuned on evidence from a window of checks. Windows are this share of the steps so
# far, and tuning ends, because convergence is guaranteed only once the step size stays put.
_WINDOW, _ADAPT_UNTIL = 1 / 6, 4000
# Infeasibility must show at this many checks in a row.
_CONFIRMATIONS = 16
# A Newton step costs about a plain one for each unknown. The first waits for twice that, and this.
_NEWTON_AFTER = 16


def first_value(method: Method, curved: list, state: chex.ArrayTree) -> jax.Array | None:
    """The objective at a start, if it is known."""
    own = method.estimate(None, state)
    return (own or estimate(curved, method.terms(state, state), start=True)).value


class _Run(NamedTuple):
    state: chex.ArrayTree
    seen: Seen
    suspected: jax.Array
    evidence: jax.Array
    checks: jax.Array
    leap_at: jax.Array


class Steps(Phase):
    """A method's steps, with its step size tuned ever more rarely."""

    burst, settle = 8, SETTLE
    #: The objective at the start, if it is known.
    first: jax.Array | None
    #: The size of a Newton step's system, or 0 if there are no such steps.
    unknowns: int

    def __init__(
        self, method: Method, curved: list, options: Options, rtol: chex.Numeric, dtype: jnp.dtype
    ):
        self.method, self.curved, self.options, self.rtol = method, curved, options, rtol
        self.zero = jnp.zeros((), dtype)

    def prepared(self, state: chex.ArrayTree, best: chex.ArrayTree, needed: jax.Array) -> Self:
        first = first_value(self.method, self.curved, state)
        unknowns = self.method.newton_size(state) if self.options.rho is None else 0
        return self.replace(first=first, unknowns=unknowns)

    def enter(self, state: chex.ArrayTree, best: chex.ArrayTree) -> _Run:
        seen = Seen.start(self.zero, self.method.pieces(state))
        leap_at = jnp.int32(2 * self.unknowns + _NEWTON_AFTER)
        return _Run(state, seen, self.zero, self.zero, self.zero, leap_at)

    def advance(self, run: _Run, best: chex.ArrayTree, turn: loop.Round) -> Advance:
        method, options = self.method, self.options
        before, state = turn.last_two(method.step, run.state)
        r = method.residuals(before, state)
        bound = method.estimate(before, state) or estimate(self.curved, method.terms(before, state))
        pieces, late = method.pieces(state), turn.iterations > _ADAPT_UNTIL
        errors, excess, seen = weigh(r, bound, run.seen, pieces, late, options, self.rtol)
        suspected = jnp.where(method.infeasible(before, state), run.suspected + 1, 0)
        finite = jnp.isfinite(sum(error.value + error.floor for error in errors))
        proofs = (
            (~jnp.asarray(method.applies(state)), Status.INVALID),
            # A function may close over bad data, which only its first steps show.
            (~finite & (turn.iterations <= self.burst), Status.NON_FINITE),
            (suspected >= _CONFIRMATIONS, Status.PRIMAL_INFEASIBLE),
        )
        value = None if options.recorded is None else method.report(state).objective
        primal, dual = r.reported or (r.primal, r.dual)
        measures = value, primal, dual, None
        merit = self.zero
        if bound.value is not None and self.first is not None:
            # Among points that are good enough, the objective's rounding must not choose.
            good = (excess.value <= excess.goal(options, 0)) & ~(bound.value > self.first)
            # On the edge of a function's domain its value may be NaN, and the steps still go on.
            known = jnp.where(jnp.isnan(bound.value), jnp.inf, bound.value)
            merit = jnp.where(good, jnp.finfo(merit.dtype).min / 2, known)
        merit = jnp.where(finite, merit, jnp.nan)
        errors, excess, seen, merit, r = scalars_once((errors, excess, seen, merit, r))
        found = Certificate(without_memory(state), *measures, errors, excess, merit, proofs, r)
        evidence, checks = run.evidence + imbalance(r), run.checks + 1
        return Advance(_Run(state, seen, suspected, evidence, checks, run.leap_at), found)

    def adapt(
        self, run: _Run, certificate: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Run, bool]:
        state, seen, suspected, evidence, checks, leap_at = run
        due = checks * self.burst >= _WINDOW * turn.iterations.astype(checks.dtype)
        due = (due & (turn.iterations <= _ADAPT_UNTIL)) | (watch.at_floor > 0)
        due &= turn.steps == self.burst
        own = operators.own_pieces(self.method.pieces(state))
        if own and self.options.rho is None and hasattr(state, "rho"):
            due = loop.when(due, lambda _: operators.are_resolvents(own, 1 / state.rho), due)
        tuned = self.method.adapt(state, certificate.hint._replace(imbalance=evidence / checks))
        state, evidence, checks = tree.where(due, (tuned, 0, 0), (state, evidence, checks))
        seen = seen._replace(at_floor=watch.at_floor)
        run = _Run(state, seen, suspected, evidence, checks, leap_at)
        return self._leap(run, turn) if self.unknowns else run, True

    def leave(self, run: _Run, entered: chex.ArrayTree) -> chex.ArrayTree:
        return run.state

    def _leap(self, run: _Run, turn: loop.Round) -> _Run:
        due = turn.live & (run.leap_at <= turn.iterations) & (turn.iterations <= _ADAPT_UNTIL)
        due &= (run.suspected == 0) & (run.seen.at_floor == 0)
        state, moved = loop.when(
            due,
            lambda pair: self.method.leap(pair[0]),
            (run.state, due),
            cpu_width=64,
            scratch=4 * self.unknowns**2,
        )
        pause = jnp.where(moved, self.unknowns // 4, turn.iterations // 4 + self.unknowns)
        return run._replace(
            state=state, leap_at=jnp.where(due, turn.iterations + pause, run.leap_at)
        )
