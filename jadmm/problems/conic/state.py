"""What the phases hand on, and what a later call resumes from."""

from typing import NamedTuple

import jax

from jadmm.problems.conic.data import Point


class Run(NamedTuple):
    """The iterate, ADMM's penalty, and the last moves of y and x, all equilibrated."""

    point: Point
    rho: jax.Array
    rays: tuple[jax.Array, jax.Array]


class ConicState(NamedTuple):
    """What `warm_start` resumes from, and the proof for a problem that has no solution.

    Attributes:
        x: The primal iterate, in the user's units.
        z: The iterate for s.
        y: The dual iterate.
        rho: ADMM's penalty in the equilibrated problem.
        primal_certificate: If `PRIMAL_INFEASIBLE`, a v of unit ∞-norm in the dual cones, with
            Aᵀv = 0 and bᵀv < 0. Otherwise zero.
        dual_certificate: If `DUAL_INFEASIBLE`, a d of unit ∞-norm with Pd = 0, qᵀd < 0 and −Ad in
            the cones. Otherwise zero.
    """

    x: jax.Array
    z: jax.Array
    y: jax.Array
    rho: jax.Array
    primal_certificate: jax.Array
    dual_certificate: jax.Array
