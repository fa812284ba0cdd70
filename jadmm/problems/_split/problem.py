"""What a problem must have to inherit batching, stopping, warm starts and a history."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jadmm import implicit
from jadmm.linalg import tree
from jadmm.methods.method import Report
from jadmm.methods.relaxed import SplitState
from jadmm.pytree import Module
from jadmm.solution import Status

#: Conditions, each with the status that it gives. The first that holds wins.
Cases = tuple[tuple[Any, Status], ...]


class Error(NamedTuple):
    """A quantity that must fall to atol + rtol·size, and the rounding below which it cannot."""

    value: jax.Array
    size: Any
    floor: Any

    @property
    def relative(self) -> jax.Array:
        """The value as a share of the size, between the rounding unit and about 1."""
        scale = self.size + self.floor + self.value
        return self.value / positive_or_one(scale) + jnp.finfo(scale.dtype).eps


class Check(NamedTuple):
    """The verdict on a state, in the user's units.

    Attributes:
        primal: The norm of the constraint's residual.
        dual: The norm of the residual of stationarity.
        gap: The duality gap, or ``None``.
        errors: What must be small for the instance to have converged.
        rho: The penalty that the problem would like for the next steps.
        proofs: Ways to end that come before convergence, such as a proof of infeasibility.
    """

    primal: jax.Array
    dual: jax.Array
    gap: jax.Array | None
    errors: tuple[Error, ...]
    rho: jax.Array
    proofs: Cases = ()


class Problem(Module):
    """One instance's data and factors, with an ADMM step that uses their structure."""

    #: The steps between checks.
    burst: ClassVar[int] = 8
    #: The pool's width on CPU, as in `loop.run`.
    cpu_width: ClassVar[int | None] = None

    @classmethod
    def of(cls, *data: Any, **structure: Any) -> "Problem":
        """Scale and factor the user's data."""
        return cls(*data, **structure)

    def rtol(self, single: bool) -> float:
        """The default relative tolerance, in float32 if `single`."""
        return 1e-5 if single else 1e-9

    def faults(self) -> Cases:
        """What is wrong with the data, other than NaN and infinity."""
        return ()

    def init(self) -> SplitState:
        """The starting point."""
        raise NotImplementedError

    def step(self, state: SplitState, relaxation: Any) -> SplitState:
        """One iteration of ADMM."""
        raise NotImplementedError

    def check(self, before: SplitState, state: SplitState) -> Check:
        """Judge the answer that `state` stands for. `before` is the state one step earlier."""
        raise NotImplementedError

    def report(self, state: SplitState) -> Report:
        """The answer that a state stands for."""
        raise NotImplementedError

    def differentiable(self, state: SplitState, report: Report, usable: jax.Array) -> Report:
        """`report`, with derivatives in the problem's data."""
        raise NotImplementedError

    def units(self) -> SplitState | None:
        """The factors that take a scaled state to the user's units, where a warm start is kept."""
        return None

    def patience(self) -> int | None:
        """The ADMM steps after which `finish` takes over, or ``None`` if it never does."""
        return None

    def finish(self, state: SplitState, rho: jax.Array) -> SplitState:
        """One iteration of a costlier method, for an instance that ADMM left at this `rho`."""
        raise NotImplementedError


def matched_rho(before: SplitState, state: SplitState) -> jax.Array:
    """rho, moved towards ‖Δy‖/‖Δz‖, which is the curvature along the slowest mode."""
    eps = jnp.finfo(state.rho.dtype).eps
    # Counting each move as at least a rounding stops rho where it would freeze the other iterate.
    noise = eps * (tree.norm(state.y) + state.rho * tree.norm(state.z))
    dual, primal = tree.norm(tree.sub(state.y, before.y)), tree.norm(tree.sub(state.z, before.z))
    return state.rho * jnp.sqrt(jnp.clip((dual + noise) / (state.rho * primal + noise), 0.1, 10))


def positive_or_one(scale: jax.Array) -> jax.Array:
    """A scale that is safe to divide by, even for an instance whose data are zero or not finite."""
    return jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)


def batched_like(usable: jax.Array, point: Any) -> Any:
    """`point` with every batch axis that its tangent has, which second derivatives need."""
    return jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), point)


def attach_symmetric(
    equation: Partial, point: Any, report: Report, usable: jax.Array, steps: int
) -> Report:
    """`implicit.attach` for an equation whose Jacobian is symmetric and positive semidefinite.

    For second derivatives, it must stay symmetric to first order as the point and the data move.
    """

    def solver(equation: Partial, point: Any, rhs: Any) -> Any:
        _, apply = jax.linearize(lambda w: equation(w)[0], point)
        return solve_semidefinite(apply, rhs, steps)

    point = batched_like(usable, point)
    return implicit.attach(equation, point, report, usable, Partial(solver, equation, point))


def solve_semidefinite(apply: Any, rhs: Any, steps: int) -> Any:
    """Conjugate gradients, to a residual a little below the one that a derivative must meet."""
    tolerance = float(jnp.finfo(tree.dtype(rhs)).eps) ** 0.62
    return implicit.conjugate_gradients(apply, rhs, tolerance=tolerance, max_iter=steps)
