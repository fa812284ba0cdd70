"""Boyd's residuals as the driver's errors, with the floors that rounding puts under them."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Error
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.method_base.method import Residuals, has_run_away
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

    def drowns(self, terms: jax.Array) -> jax.Array:
        """Whether x has grown, as with no minimum, until rounding hides every gradient seen."""
        return jnp.finfo(terms.dtype).eps * terms > _COARSEST * (self.dual_peak + self.least_floor)


def weigh(
    r: Residuals, seen: Seen, pieces: Pieces, options: Options, rtol: chex.Numeric
) -> tuple[tuple[Error, Error], Error, Seen]:
    """The two errors, and the objective's excess, which is infinite where they prove nothing."""
    info = jnp.finfo(r.primal.dtype)
    eps, zero = float(info.eps), jnp.zeros_like(r.dual)
    r = r._replace(dual_floor=zero if r.dual_floor is None else r.dual_floor)
    primal_noise, dual_noise = eps * r.primal_noise, eps * (r.dual_noise + r.dual_floor)
    if options.atol is None:
        # The default atol is the rounding of this instance's own terms, so units do not matter.
        atols = 2 * eps * r.primal_floor, 2 * eps * r.dual_floor
        dual_scale = jnp.maximum(r.dual_scale, r.dual_terms / 32)
    else:
        atols, dual_scale = (options.atol * r.primal_root, options.atol * r.dual_root), r.dual_scale
    # A residual that rounds to zero does not show a tolerance below one rounding.
    primal = Error(
        jnp.maximum(r.primal, eps * r.primal_scale), r.primal_scale, primal_noise, atols[0]
    )
    dual = Error(jnp.maximum(r.dual, dual_noise), dual_scale, dual_noise, atols[1])

    over = jnp.maximum(
        (r.primal - primal.goal(options, rtol)) / (primal_noise + info.tiny),
        (r.dual - dual.goal(options, rtol)) / (dual_noise + info.tiny),
    )
    lost = r.primal_scale <= 4 * _FLOOR * primal_noise
    seen = seen._replace(
        idle=jnp.where(over < seen.best, 0, seen.idle + 1),
        best=jnp.minimum(over, seen.best),
        least=jnp.where(lost, seen.least, jnp.minimum(seen.least, r.primal_scale)),
        primal_peak=jnp.maximum(seen.primal_peak, r.primal_scale),
        dual_peak=jnp.maximum(seen.dual_peak, r.dual + r.dual_scale),
        least_floor=jnp.minimum(seen.least_floor, r.dual_floor),
    )
    sound = ~_has_slid(seen, pieces, eps)
    if options.atol is None:
        # At the floor, each residual must be small beside its terms, or those must be 0.
        primal_fine, dual_fine = (
            (e.value <= e.goal(options, rtol + _COARSEST))
            | (e.value <= _FLOOR * _WIDEST * eps * floor)
            for e, floor in ((primal, r.primal_floor), (dual, r.dual_floor))
        )
        # x is 0 if it shrank into the noise, but not if a runaway multiplier raised the noise.
        primal_fine |= lost & (4 * r.primal_scale <= seen.least)
        fine = primal_fine & dual_fine & ~seen.drowns(r.dual_floor)
        # With no gradient to ask, only ever longer steps can tell y = 0 from a frozen x.
        probed = (r.dual_floor == 0) & (seen.at_floor + 1 >= 2 * SETTLE) & primal_fine & ~fine
        probed &= ~has_run_away(r.primal_noise) & (r.dual_scale <= 4 * _FLOOR * dual_noise)
        if options.rho is not None:
            probed = loop.when(
                probed, lambda _: _rests(pieces, seen, options.rho), probed, rare=True
            )
        share = max(eps**2, _VANISHED)
        vanished = (r.primal + r.primal_scale <= share * seen.primal_peak) & (
            r.dual + r.dual_scale <= share * seen.dual_peak
        )
        primal, dual = (
            e._replace(atol=jnp.where(vanished, jnp.inf, e.atol)) for e in (primal, dual)
        )
        sound &= fine | probed | vanished
    width = _FLOOR * jnp.clip(seen.idle / SETTLE, _NARROWEST, _WIDEST)
    errors = primal._replace(floor=width * primal_noise), dual._replace(floor=width * dual_noise)
    return errors, Error(jnp.where(sound, zero, jnp.inf), zero, zero), seen


def _has_slid(seen: Seen, pieces: Pieces, eps: float) -> jax.Array:
    """An exact prox hides the rounding of its factor, which can put a floor under a slope."""
    pairs = zip(seen.curvatures, pieces, strict=True)
    clear = tree.every([~seen.drowns(c * tree.norm(x)) for c, (_, x) in pairs if c is not None])
    return (eps * seen.primal_peak > _COARSEST * seen.least) & ~clear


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
