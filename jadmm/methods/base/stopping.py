"""Boyd's residuals as the driver's errors, with the floors that rounding puts under them."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Error
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.methods.base.excess import Estimate
from jadmm.methods.base.method import Residuals, has_run_away
from jadmm.prox.function import Function
from jadmm.prox.protocols import Iterative, QuadraticForm

# A residual within this many roundings of its terms is noise. It must stay there for several
# checks, since a step size that is far too small also makes the iterates stand still.
_FLOOR, SETTLE = 16, 4
# The floor is narrower while the residuals still fall, and widens with each check that brings no
# new best, since some proxes round coarsely.
_NARROWEST, _WIDEST = 1 / 8, 32
# Noise above this share of a residual's scale is too coarse to certify anything.
_COARSEST = 1e-3
# The objective may be this far above the optimum in float32 and float64, or this many times rtol.
_PROMISE, _LEEWAY = {32: 1e-3, 64: 1e-4}, 100
# Where x and y both tend to 0, no relative test is ever met: they stop at this share of their peak.
_VANISHED = 1e-18

Pieces = list[tuple[Function, chex.ArrayTree]]


class Seen(NamedTuple):
    """What the floors remember between checks.

    Attributes:
        at_floor: The driver's count of checks in a row at which the residuals were noise.
        idle: Checks since `best` fell.
        best: The least excess of the residuals over their goals, in roundings.
        least: The least primal scale that stood clear of its noise.
        primal_peak: The largest primal scale.
        dual_peak: The largest dual scale.
        least_floor: The least `dual_floor`.
        curvatures: That of each piece that is a quadratic, or ``None``.
    """

    at_floor: jax.Array
    idle: jax.Array
    best: jax.Array
    least: jax.Array
    primal_peak: jax.Array
    dual_peak: jax.Array
    least_floor: jax.Array
    curvatures: list[jax.Array | None]

    @classmethod
    def start(cls, zero: jax.Array, pieces: Pieces) -> "Seen":
        """Before the first check."""
        top, hints = (
            zero + jnp.inf,
            [f.curvature() if f.offers(QuadraticForm) else None for f, _ in pieces],
        )
        return cls(jnp.int32(0), zero, top, top, zero, zero, top, tree.cast(hints, zero.dtype))

    def after(self, r: Residuals, errors: tuple[Error, Error], goals: list[jax.Array]) -> "Seen":
        """With one more check."""
        tiny = jnp.finfo(r.primal.dtype).tiny
        over = jnp.maximum(
            (r.primal - goals[0]) / (errors[0].floor + tiny),
            (r.dual - goals[1]) / (errors[1].floor + tiny),
        )
        lost = _is_lost(r.primal_scale, errors[0])
        return self._replace(
            idle=jnp.where(over < self.best, 0, self.idle + 1),
            best=jnp.minimum(over, self.best),
            least=jnp.where(lost, self.least, jnp.minimum(self.least, r.primal_scale)),
            primal_peak=jnp.maximum(self.primal_peak, r.primal_scale),
            dual_peak=jnp.maximum(self.dual_peak, r.dual + r.dual_scale),
            least_floor=jnp.minimum(self.least_floor, r.dual_floor),
        )

    def drowns(self, terms: jax.Array) -> jax.Array:
        """Whether x has grown, as with no minimum, until rounding hides every gradient seen."""
        return jnp.finfo(terms.dtype).eps * terms > _COARSEST * (self.dual_peak + self.least_floor)


def weigh(
    r: Residuals,
    bound: Estimate,
    seen: Seen,
    pieces: Pieces,
    late: jax.Array,
    options: Options,
    rtol: chex.Numeric,
) -> tuple[tuple[Error, ...], Error, Seen]:
    """The two errors, and the objective's excess, which is infinite where they prove nothing.

    Each has its whole goal as its `atol`. `late` says that the step size is no longer tuned.
    """
    info, zero = jnp.finfo(r.primal.dtype), jnp.zeros_like(r.dual)
    r = r._replace(dual_floor=zero if r.dual_floor is None else r.dual_floor)
    primal, dual = errors = _boyds(r, options)
    goals = [error.goal(options, rtol) for error in errors]

    leeway = _LEEWAY * jnp.asarray(rtol, zero.dtype)
    share = jnp.maximum(_PROMISE[info.bits], leeway)
    allowed = share * bound.size + bound.floor
    if options.atol is not None:
        allowed += options.atol * (r.primal_root * r.dual_scale + r.dual_root * r.primal_scale)
    excess = bound.excess + zero
    if (sharper := bound.sharper) is not None:
        met = (primal.value <= goals[0]) & (dual.value <= goals[1])
        due = late | ((excess > allowed) & (met | (seen.at_floor > 0)))
        excess = loop.when(due, lambda first: jnp.fmin(first, sharper()), excess, rare=True)
    if r.slack is not None and options.atol is None and not bound.suffices:
        excess = jnp.where(r.slack.value > share * r.slack.size + r.slack.floor, jnp.inf, excess)
    # While the objective is in doubt, the residuals must go on down to their rounding.
    goals = [jnp.where(excess > allowed, 0, goal) for goal in goals]

    seen = seen.after(r, errors, goals)
    sound, done = ~_has_slid(seen, pieces), jnp.asarray(False)
    if options.atol is None:
        done = _has_vanished(r.primal + r.primal_scale, seen.primal_peak)
        done &= _has_vanished(r.dual + r.dual_scale, seen.dual_peak)
        allowed = jnp.where(done, jnp.inf, allowed)
        if not bound.suffices:
            sound &= done | _is_fine(r, errors, seen, pieces, options, rtol)
        elif options.rtol is None and options.rho is None:
            # Where x is not unique it can creep for ever, with nothing left to gain.
            done |= late & (_LEEWAY * excess <= allowed)
    width = _FLOOR * jnp.clip(seen.idle / SETTLE, _NARROWEST, _WIDEST)
    widened = tuple(
        Error(error.value, zero, width * error.floor, jnp.where(done, jnp.inf, goal))
        for error, goal in zip(errors, goals, strict=True)
    )
    excess = jnp.where(sound | bound.suffices, excess, jnp.inf)
    return widened, Error(excess, zero, zero, allowed), seen


def _boyds(r: Residuals, options: Options) -> tuple[Error, Error]:
    """The residuals, each with one rounding as its floor."""
    eps = float(jnp.finfo(r.primal.dtype).eps)
    if options.atol is None:
        # The default atol is the rounding of this instance's own terms, so units do not matter.
        atols = 2 * eps * r.primal_floor, 2 * eps * r.dual_floor
        dual_scale = jnp.maximum(r.dual_scale, r.dual_terms / 32)
    else:
        atols, dual_scale = (options.atol * r.primal_root, options.atol * r.dual_root), r.dual_scale
    # A residual that rounds to zero does not show a tolerance below one rounding.
    primal, noise = jnp.maximum(r.primal, eps * r.primal_scale), eps * (r.dual_noise + r.dual_floor)
    return (
        Error(primal, r.primal_scale, eps * r.primal_noise, atols[0]),
        Error(jnp.maximum(r.dual, noise), dual_scale, noise, atols[1]),
    )


def _is_fine(
    r: Residuals,
    errors: tuple[Error, Error],
    seen: Seen,
    pieces: Pieces,
    options: Options,
    rtol: chex.Numeric,
) -> jax.Array:
    """At the floor, each residual must be small beside its terms, or those must be 0."""
    widest = _FLOOR * _WIDEST * float(jnp.finfo(r.primal.dtype).eps)
    primal, dual = (
        error.value <= jnp.maximum(error.goal(options, rtol + _COARSEST), widest * floor)
        for error, floor in zip(errors, (r.primal_floor, r.dual_floor), strict=True)
    )
    # x is 0 if it shrank into the noise, but not if a runaway multiplier raised the noise.
    primal |= _is_lost(r.primal_scale, errors[0]) & (4 * r.primal_scale <= seen.least)
    fine = primal & dual & ~seen.drowns(r.dual_floor)
    # With no gradient to ask, only ever longer steps can tell y = 0 from a frozen x.
    probed = (r.dual_floor == 0) & (seen.at_floor + 1 >= 2 * SETTLE) & primal & ~fine
    gone = _is_lost(r.dual_scale, errors[1]) | _has_vanished(r.dual + r.dual_scale, seen.dual_peak)
    probed &= ~has_run_away(r.primal_noise) & gone
    if (rho := options.rho) is not None:
        probed = loop.when(probed, lambda _: _rests(pieces, seen, rho), probed, rare=True)
    return fine | probed


def _is_lost(scale: jax.Array, error: Error) -> jax.Array:
    return scale <= 4 * _FLOOR * error.floor


def _has_vanished(size: jax.Array, peak: jax.Array) -> jax.Array:
    return size <= max(float(jnp.finfo(size.dtype).eps) ** 2, _VANISHED) * peak


def _has_slid(seen: Seen, pieces: Pieces) -> jax.Array:
    """An exact prox hides the rounding of its factor, which can put a floor under a slope."""
    pairs = zip(seen.curvatures, pieces, strict=True)
    clear = tree.every([~seen.drowns(c * tree.norm(x)) for c, (_, x) in pairs if c is not None])
    return (jnp.finfo(seen.least.dtype).eps * seen.primal_peak > _COARSEST * seen.least) & ~clear


def _rests(pieces: Pieces, seen: Seen, rho: jax.Array) -> jax.Array:
    """At a fixed rho no step has grown longer, so take one long step here."""
    step = 1 / (rho * float(jnp.finfo(rho.dtype).eps) ** 2)
    return tree.every(
        [
            tree.norm(tree.sub(f.prox(x, step), x))
            <= _COARSEST * jnp.maximum(tree.norm(x), seen.primal_peak)
            for f, x in pieces
            if not f.offers(Iterative)
        ]
    )
