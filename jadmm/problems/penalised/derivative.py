"""The derivative of a composite problem, from its optimality conditions in x and y.

    ∇loss(x) + Dᵀy = 0        y = split(y + rho·(Dx − offset))

Their Jacobian is indefinite, badly scaled, and singular when x or y is not unique. Constant changes
of the unknowns and of the equations alter no derivative, of any order, so they are chosen to mend
all three. With J the Jacobian of `split` and K = ∇²loss + rho·DᵀJD, the Jacobian becomes I on x and
I − J + rho·JDK⁻¹DᵀJ on y, which is close to I. Directions that are free are held still.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.driver import Equation, Report
from jadmm.driver.equation import batched_like
from jadmm.linalg.products import matvec, rmatvec
from jadmm.methods.base.scaling import whitener
from jadmm.methods.base.systems import as_matrix
from jadmm.phases.admm import SplitState
from jadmm.problems.penalised.terms import Terms

_Outputs = Callable[[SplitState], Report]


class _Frame(NamedTuple):
    """What is constant under differentiation."""

    problem: Terms
    state: SplitState
    miss: jax.Array  # Dx − offset − z, which is zero but for the tolerance.
    T: jax.Array  # TTᵀ inverts K.
    kept: jax.Array  # Which columns of T are not zero.
    free: jax.Array  # The entries of y that g does not constrain.
    U: jax.Array  # UUᵀ inverts the Gram matrix of those rows of D.


def equation(problem: Terms, outputs: _Outputs, state: SplitState, usable: jax.Array) -> Equation:
    """The equation that `state` satisfies, with the `outputs` that a nearby state stands for."""
    fixed = lax.stop_gradient(problem)
    x, z, y, _ = state
    # A larger rho clusters the eigenvalues, but hides the loss's curvature in K's rounding.
    state = state._replace(rho=jnp.asarray(float(jnp.finfo(x.dtype).eps) ** -0.125, x.dtype))
    free = fixed.free(state)
    U, _ = whitener(as_matrix(lambda d: fixed.adjoint(jnp.where(free, fixed.D(d), 0), x), x))
    T, kept = whitener(as_matrix(fixed.hessian(state), x))
    frame = _Frame(fixed, state, fixed.image(x) - z, T, kept, free, U)
    point = batched_like(usable, (jnp.zeros_like(x), jnp.zeros_like(y)))
    # The Jacobian is symmetric at the solution alone, too little for a symmetric solver.
    return Equation(functools.partial(_equation, frame, problem, outputs), point)


def _equation(
    frame: _Frame, problem: Terms, outputs: _Outputs, point: tuple[jax.Array, jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], Report]:
    fixed, (x0, z0, y0, rho), miss, T, kept, free, U = frame
    root = jnp.sqrt(rho)
    _, J = jax.linearize(lambda y: fixed.split(y, z0, rho)[1], y0)

    def idle(y: jax.Array) -> jax.Array:
        """The part of a change in y that changes nothing else."""
        y = jnp.where(free, y, 0)
        return y - jnp.where(free, fixed.D(matvec(U, rmatvec(U, fixed.adjoint(y, x0)))), 0)

    a, b = point
    shift = root * (b - idle(b))
    x = x0 + matvec(T, a - rmatvec(T, fixed.adjoint(J(shift), x0)))
    apart = problem.image(x) - miss - z0
    z, y = problem.split(y0 + shift + rho * apart, z0, rho)
    first = rmatvec(T, problem.stationarity(x, y))
    second = (y0 + shift - y) / root + root * J(fixed.D(matvec(T, first)))
    residual = jnp.where(kept, first, a), second + idle(b - second)
    # At a kink `split` may move an idle part of y, which is then left out.
    return residual, outputs(SplitState(x, z, y - idle(y - y0), rho))
