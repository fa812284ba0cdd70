"""When a method stops, and with what status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import inputs
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.methods.method import Residuals, has_run_away
from jadmm.methods.update import gradient_noise
from jadmm.prox.protocols import Iterative, QuadraticForm
from jadmm.solution import Status

# A residual within this many roundings of its terms is noise. It must stay there for several
# checks, since a step size that is far too small also makes the iterates stand still.
_FLOOR, _PATIENCE = 16, 4
# The floor is narrower while the residuals still fall, and widens with each check that brings no
# new best, since some proxes round coarsely.
_NARROWEST, _WIDEST = 1 / 8, 32
# Noise above this share of a residual's scale is too coarse to certify anything.
_COARSEST = 1e-3
# Where x and y both tend to 0, no relative test is ever met: they stop at this share of their peak.
_VANISHED = 1e-18
# Infeasibility must show at this many checks in a row.
_CONFIRMATIONS = 16


class Watch(NamedTuple):
    """What stopping remembers between checks.

    Attributes:
        at_floor: Checks in a row at which the residuals were noise.
        suspected: Checks in a row that suggested infeasibility.
        idle: Checks since `best` fell.
        least: The least primal scale that stood clear of its noise.
        best: The least excess of the residuals over their goals, in roundings.
        primal_peak: The largest primal scale.
        dual_peak: The largest dual scale.
        least_floor: The least `dual_floor`.
        presumed: Whether convergence rests on taking a multiplier that is lost in noise for 0.
    """

    at_floor: jax.Array
    suspected: jax.Array
    idle: jax.Array
    least: jax.Array
    best: jax.Array
    primal_peak: jax.Array
    dual_peak: jax.Array
    least_floor: jax.Array
    presumed: jax.Array

    @classmethod
    def start(cls, dtype: Any) -> "Watch":
        """Before the first check."""
        zero = jnp.zeros((), dtype)
        top = zero + jnp.inf
        return cls(zero, zero, zero, top, top, zero, zero, top, jnp.asarray(False))


def judge(
    r: Residuals,
    watch: Watch,
    options: inputs.Options,
    tolerances: tuple[float, float],
    infeasible: Any,
    applies: Any,
) -> tuple[jax.Array, Watch]:
    """The status after a check. `tolerances` are the default `rtol` in float32 and float64."""
    info = jnp.finfo(r.primal.dtype)
    eps, automatic = float(info.eps), options.atol is None
    rtol = tolerances[info.bits == 64] if options.rtol is None else options.rtol
    dual_floor = jnp.zeros_like(r.dual) if r.dual_floor is None else r.dual_floor
    primal_noise, dual_noise = eps * r.primal_noise, eps * (r.dual_noise + dual_floor)
    if automatic:
        # The default atol is the rounding of this instance's own terms, so units do not matter.
        dual_scale = jnp.maximum(r.dual_scale, r.dual_terms / 32)
        primal_goal = rtol * r.primal_scale + 2 * eps * r.primal_floor
        dual_goal = rtol * dual_scale + 2 * eps * dual_floor
    else:
        dual_scale = r.dual_scale
        primal_goal = options.atol * r.primal_root + rtol * r.primal_scale
        dual_goal = options.atol * r.dual_root + rtol * dual_scale

    # A residual that rounds to zero does not show a tolerance below one rounding.
    primal, dual = jnp.maximum(r.primal, eps * r.primal_scale), jnp.maximum(r.dual, dual_noise)
    met = (primal <= primal_goal) & (dual <= dual_goal)

    excess = jnp.maximum(
        (r.primal - primal_goal) / (primal_noise + info.tiny),
        (r.dual - dual_goal) / (dual_noise + info.tiny),
    )
    idle = jnp.where(excess < watch.best, 0, watch.idle + 1)
    near = excess <= _FLOOR * jnp.clip(idle / _PATIENCE, _NARROWEST, _WIDEST)
    lost = r.primal_scale <= 4 * _FLOOR * primal_noise
    watch = Watch(
        at_floor=jnp.where(near, watch.at_floor + 1, 0),
        suspected=jnp.where(infeasible, watch.suspected + 1, 0),
        idle=idle,
        least=jnp.where(lost, watch.least, jnp.minimum(watch.least, r.primal_scale)),
        best=jnp.minimum(excess, watch.best),
        primal_peak=jnp.maximum(watch.primal_peak, r.primal_scale),
        dual_peak=jnp.maximum(watch.dual_peak, r.dual + r.dual_scale),
        least_floor=jnp.minimum(watch.least_floor, dual_floor),
        presumed=watch.presumed,
    )
    if automatic:
        # At the floor, each residual must be small beside its terms, or those must be 0.
        primal_fine = primal <= primal_goal + _COARSEST * r.primal_scale
        primal_fine |= primal <= _FLOOR * _WIDEST * eps * r.primal_floor
        # x is 0 if it shrank into the noise, but not if a runaway multiplier raised the noise.
        primal_fine |= lost & (4 * r.primal_scale <= watch.least)
        dual_fine = dual <= dual_goal + _COARSEST * dual_scale
        dual_fine |= dual <= _FLOOR * _WIDEST * eps * dual_floor
        met |= (watch.at_floor >= _PATIENCE) & primal_fine & dual_fine
        met &= ~_drowns(dual_floor, watch)
        vanished = max(eps**2, _VANISHED)
        met |= (r.primal + r.primal_scale <= vanished * watch.primal_peak) & (
            r.dual + r.dual_scale <= vanished * watch.dual_peak
        )
        # With no gradient to ask, only ever longer steps can tell y = 0 from a frozen x.
        probed = (dual_floor == 0) & (watch.at_floor >= 2 * _PATIENCE) & primal_fine
        probed &= ~has_run_away(r.primal_noise)
        watch = watch._replace(presumed=~met & probed & (r.dual_scale <= 4 * _FLOOR * dual_noise))
        met |= watch.presumed
    status = record.first_status(
        (~jnp.asarray(applies), Status.INVALID),
        (~jnp.isfinite(r.primal + r.dual + primal_noise + dual_noise), Status.NON_FINITE),
        (met, Status.CONVERGED),
        (watch.suspected >= _CONFIRMATIONS, Status.PRIMAL_INFEASIBLE),
        (watch.at_floor >= 4 * _PATIENCE, Status.STALLED),
    )
    return status, watch


def confirmed(status: jax.Array, watch: Watch, pieces: Any, rho: jax.Array | None) -> jax.Array:
    """The last status, after two tests that cost too much to make at every check."""
    eps, doubts = float(jnp.finfo(watch.least.dtype).eps), []
    for f, x in pieces:
        if f.offers(QuadraticForm):
            # An exact prox hides the rounding of its factor, which can put a floor under a slope.
            grown = eps * watch.primal_peak > _COARSEST * watch.least
            doubts.append(grown & _drowns(gradient_noise(f.gradient, x), watch))
        if rho is not None and not f.offers(Iterative):
            # At a fixed rho no step has grown longer, so take one long step here.
            move = tree.norm(tree.sub(f.prox(x, 1 / (rho * eps**2)), x))
            rests = move <= _COARSEST * jnp.maximum(tree.norm(x), watch.primal_peak)
            doubts.append(watch.presumed & ~rests)
    sound = tree.every([~doubt for doubt in doubts])
    return jnp.where((status == Status.CONVERGED) & ~sound, Status.STALLED.value, status)


def _drowns(terms: jax.Array, watch: Watch) -> jax.Array:
    """Whether x has grown, as it does with no minimum, until rounding hides every gradient seen."""
    return jnp.finfo(terms.dtype).eps * terms > _COARSEST * (watch.dual_peak + watch.least_floor)
