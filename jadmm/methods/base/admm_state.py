"""The state that every form of ADMM keeps."""

from typing import Any, NamedTuple

import jax

from jadmm.linalg import tree
from jadmm.prox.function import Function
from jadmm.prox.protocols import Iterative

#: Over-relaxation nearly halves the steps where there is curvature. Between flat pieces the
#: iterates spiral, and it would make them up to three times slower.
CURVED_RELAXATION, FLAT_RELAXATION = 1.8, 1.0


class Sizes(NamedTuple):
    """‖A‖, ‖B‖, the `pull_at_zero` of f and g, and whether both maps are valid."""

    A: Any = 1
    B: Any = 1
    f: Any = None
    g: Any = None
    valid: Any = True


class Lead(NamedTuple):
    """In graph form, how far x and z are past the last point of the graph."""

    x: jax.Array
    z: jax.Array


class ADMMState(NamedTuple):
    """The iterates of scaled ADMM. The multiplier is y = rho·u. A warm start renews `sizes`."""

    x: Any
    z: Any
    u: Any
    rho: jax.Array
    sizes: Any = None


def is_curved(*functions: Function) -> bool:
    """Whether any of them has curvature."""
    return any(f.curvature() is not None or f.offers(Iterative) for f in functions)


def with_rho(state: ADMMState, rho: jax.Array) -> ADMMState:
    """The state at a new rho, with the same multiplier."""
    return state._replace(u=tree.scale(state.rho / rho, state.u), rho=rho)
