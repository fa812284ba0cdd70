"""The state that every form of ADMM keeps."""

from typing import Any, NamedTuple

import jax

from jadmm.linalg import tree


class Sizes(NamedTuple):
    """‖A‖, ‖B‖, the `pull_at_zero` of f and g, and whether both maps are valid."""

    A: Any = 1
    B: Any = 1
    f: Any = None
    g: Any = None
    valid: Any = True


class ADMMState(NamedTuple):
    """The iterates of scaled ADMM. The multiplier is y = rho·u."""

    x: Any
    z: Any
    u: Any
    rho: jax.Array
    sizes: Sizes | None = None


def with_rho(state: ADMMState, rho: jax.Array) -> ADMMState:
    """The state at a new rho, with the same multiplier."""
    return state._replace(u=tree.scale(state.rho / rho, state.u), rho=rho)
