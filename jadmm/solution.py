"""What every solver returns."""

import enum
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jadmm.pytree import Module


class Status(enum.IntEnum):
    """Why an instance stopped. Compare with ``sol.status == Status.CONVERGED``."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    PRIMAL_INFEASIBLE = 3
    DUAL_INFEASIBLE = 4
    NON_FINITE = 5
    INVALID = 6


_WORDS = {
    Status.CONVERGED: ("converged", ""),
    Status.MAX_ITER: (
        "reached max_iter",
        "Raise max_iter, continue with warm_start=solution, or loosen atol and rtol.",
    ),
    Status.STALLED: (
        "stalled",
        "This dtype cannot reach the tolerance: loosen atol and rtol, or use float64, "
        "on a CPU or a GPU.",
    ),
    Status.PRIMAL_INFEASIBLE: (
        "primal infeasible",
        "No point satisfies the constraints: relax or remove those that conflict.",
    ),
    Status.DUAL_INFEASIBLE: (
        "dual infeasible",
        "The objective is unbounded below: add a bound or a penalty.",
    ),
    Status.NON_FINITE: (
        "non-finite",
        "The data or an iterate holds NaN or infinity: clean or rescale the data.",
    ),
    Status.INVALID: (
        "invalid",
        "The problem must be convex and well formed: look for a negative penalty, "
        "lower > upper, or a matrix that is not positive semidefinite. A dual method needs a "
        "strongly convex f, and forward_backward a cocoercive one: admm needs neither.",
    ),
}


class History(NamedTuple):
    """One entry for each check, on the last axis. Unused entries are NaN, or -1 iterations."""

    iterations: Any
    primal_residual: jax.Array
    dual_residual: jax.Array
    objective: Any
    gap: Any


class Solution(Module):
    """The answer for one instance, or for a batch on the leading axes of every field.

    A field with no meaning for a method is ``None``.

    Attributes:
        x: The minimiser. NaN where the status is ``NON_FINITE`` or ``INVALID``.
        z: The argument of g.
        dual: The unscaled y in f(x) + g(z) + ⟨y, Ax+Bz−c⟩.
        objective: The objective, with each term taken at its own prox's output.
        status: A `Status`, as an integer.
        iterations: The steps taken in this call.
        primal_residual: How far the constraints are from holding.
        dual_residual: How far the point is from stationary.
        gap: The duality gap.
        state: What ``warm_start`` resumes from.
        history: A `History`, if ``history=True`` was passed.
        intercept: A regression's constant, if ``intercept=True`` was passed.
    """

    x: Any
    z: Any
    dual: Any
    objective: Any
    status: jax.Array
    iterations: jax.Array
    primal_residual: Any
    dual_residual: Any
    gap: Any
    state: Any
    history: History | None
    intercept: Any = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update({"intercept": None} | fields)  # The first format had no intercept.

    @property
    def converged(self) -> jax.Array:
        """Whether each instance met its tolerance."""
        return self.status == Status.CONVERGED.value

    def check(self) -> Self:
        """Return the solution if every instance converged, or raise `RuntimeError` saying why."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "check() needs values, which do not exist under jit or vmap. "
                "Return the solution and check it outside, or use solution.converged."
            )
        status = np.asarray(self.status)
        lines = []
        for code in np.unique(status[status != Status.CONVERGED]):
            cause, remedy = _WORDS[Status(code)]
            lines.append(f"{_name(status == code)}: {cause} ({Status(code).name}). {remedy}")
        if lines:
            raise RuntimeError("\n".join(lines))
        return self

    def __repr__(self) -> str:
        concrete = isinstance(self.status, jax.Array | np.ndarray | np.integer)
        if not concrete or isinstance(self.status, jax.core.Tracer):
            return f"Solution(status={self.status!r})"
        if not getattr(self.status, "is_fully_addressable", True):
            return f"Solution({self.status.size} instances on several hosts)"
        status, iterations = np.asarray(self.status), np.asarray(self.iterations)
        if status.ndim == 0:
            return f"Solution({_WORDS[Status(int(status))][0]} after {iterations} iterations)"
        counts = {code: int(np.sum(status == code)) for code in Status}
        parts = [f"{counts.pop(Status.CONVERGED)} of {status.size} converged"]
        parts += [f"{count} {_WORDS[code][0]}" for code, count in counts.items() if count]
        if status.size:
            parts.append(f"median {np.median(iterations):.0f} iterations")
        return f"Solution({', '.join(parts)})"


def _name(chosen: np.ndarray, most: int = 10) -> str:
    if chosen.ndim == 0:
        return "The problem"
    places = np.argwhere(chosen)
    names = [str(place[0] if len(place) == 1 else tuple(place)) for place in places[:most].tolist()]
    more = f" and {len(places) - most} more" if len(places) > most else ""
    return f"Instance{'s' * (len(places) > 1)} {', '.join(names)}{more}"
