"""What a problem can say of a point, and the one rule that turns that into a status."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.solution import Status

#: Conditions, each with the status that it gives. The first that holds wins.
Cases = tuple[tuple[chex.Numeric, Status], ...]

# No rounding floor may leave the objective further than this from the optimum, relatively.
_COARSEST = {32: 1e-3, 64: 1e-6}
#: A gap has rounding of its own. One within this share of its goal passes when recomputed too.
MARGIN = 0.96


def positive_or_one(scale: jax.Array) -> jax.Array:
    """A scale that is safe to divide by, even for an instance whose data are zero or not finite."""
    return jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)


def capped_floor(floor: jax.Array, size: jax.Array, rtol: chex.Numeric) -> jax.Array:
    """The floor, lowered until it cannot hide an error that matters in a quantity of this size.

    It takes half of the coarsest error, and leaves half to `rtol`. A size of zero sets no cap.
    """
    cap = coarsest(rtol, floor.dtype) / 2 * size
    return jnp.where(size > 0, jnp.minimum(floor, cap), floor)


def coarsest(rtol: chex.Numeric, dtype: jnp.dtype) -> jax.Array:
    """The largest relative error that a converged objective may have."""
    return jnp.maximum(jnp.asarray(rtol, dtype), _COARSEST[jnp.finfo(dtype).bits])


class Error(NamedTuple):
    """A quantity that must fall to atol + rtol·size, and the rounding below which it cannot.

    Attributes:
        value: The quantity. Infinity says that nothing is known.
        size: What `rtol` multiplies.
        floor: Its rounding. Staying within it counts as converged, unless `atol` is given.
        atol: The absolute tolerance on it, if that is not simply the user's or zero.
    """

    value: jax.Array
    size: chex.Numeric
    floor: chex.Numeric
    atol: chex.Numeric | None = None

    @property
    def relative(self) -> jax.Array:
        """The value as a share of the size, between the rounding unit and about 1."""
        scale = self.size + self.floor + self.value
        return self.value / positive_or_one(scale) + jnp.finfo(self.value.dtype).eps

    def goal(self, options: Options, rtol: chex.Numeric) -> jax.Array:
        """atol + rtol·size."""
        atol = options.atol if self.atol is None else self.atol
        return jnp.asarray(rtol * self.size + (0 if atol is None else atol), self.value.dtype)


class Certificate(NamedTuple):
    """What a check found. The first five fields reach the user, in the user's units.

    Attributes:
        point: What `Problem.report` makes the answer from.
        objective: The objective there, or ``None``.
        primal: The norm of the constraint's residual.
        dual: The norm of the residual of stationarity.
        gap: The duality gap, or ``None``.
        errors: What must be small for the instance to have converged. None at all is no verdict.
        excess: A bound on how far the objective is above the optimum, with the objective as its
            size, and as its floor the rounding of the data's own size. Whatever the errors say, the
            instance has not converged unless this is within the tolerance or `_COARSEST`.
        merit: Ranks points, lowest first, if the objective does not, as under constraints.
        proofs: Ways to end that come before convergence, such as a proof of infeasibility.
        hint: Whatever the check worked out that helps its phase to adapt.
    """

    point: chex.ArrayTree
    objective: jax.Array | None
    primal: jax.Array
    dual: jax.Array
    gap: jax.Array | None
    errors: tuple[Error, ...] = ()
    excess: Error | None = None
    merit: jax.Array | None = None
    proofs: Cases = ()
    hint: chex.ArrayTree = None

    @property
    def rank(self) -> jax.Array:
        """The merit, or else the objective."""
        return jnp.asarray(self.objective if self.merit is None else self.merit)

    def kept(self) -> "Certificate":
        """The part that is worth keeping between checks."""
        return Certificate(*self[:5], merit=self.rank)


class Watch(NamedTuple):
    """What a phase remembers of its checks.

    Attributes:
        at_floor: Checks in a row at which every error was within its floor.
        idle: Checks since the merit or the errors clearly fell.
        least: The least that the worst error has been, relative to its goal and floor.
    """

    at_floor: jax.Array
    idle: jax.Array
    least: jax.Array

    @classmethod
    def start(cls, dtype: jnp.dtype) -> "Watch":
        """Before the first check."""
        return cls(jnp.int32(0), jnp.int32(0), jnp.full((), jnp.inf, dtype))


def judge(
    certificate: Certificate,
    watch: Watch,
    improved: chex.Numeric,
    options: Options,
    rtol: chex.Numeric,
    settle: int,
) -> tuple[jax.Array, Watch]:
    """The status after a check, where `MAX_ITER` means that it is still open.

    Since a floor is an estimate, errors must stay within theirs for `settle` checks to pass by it.
    """
    errors, excess = certificate.errors, certificate.excess
    if not errors:
        return record.first_status(*certificate.proofs), watch
    goals = [(error, error.goal(options, rtol)) for error in errors]
    finite = tree.every([jnp.isfinite(e.value + e.size + e.floor) for e in errors])
    met = tree.every([e.value <= goal for e, goal in goals])
    near = finite & tree.every([e.value <= goal + e.floor for e, goal in goals])
    worst = jnp.max(jnp.stack([e.value / positive_or_one(goal + e.floor) for e, goal in goals]))
    fell = worst < 0.9 * watch.least
    watch = Watch(
        jnp.where(near, watch.at_floor + 1, 0),
        jnp.where(fell | improved, 0, watch.idle + 1),
        jnp.where(fell, worst, watch.least),
    )
    passed = finite & (met | ((watch.at_floor >= settle) & (options.atol is None)))
    if excess is not None:
        goal = excess.goal(options, coarsest(rtol, excess.value.dtype))
        passed &= excess.value <= goal + excess.floor
    return record.first_status(*certificate.proofs, (passed, Status.CONVERGED)), watch
