"""Minimise loss(Ax) + g(z) subject to z = Dx − offset, in scaled variables.

ADMM comes first, with one factor for every rho. It finds the pattern of the answer quickly, but on
problems close to a linear program the digits come slowly, so Newton steps finish what it leaves.
"""

import jax
import jax.numpy as jnp

from jadmm.driver import Cases, Certificate, Equation, Error, Phase, Report
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.methods.relaxed import Admm, SplitState, matched_rho
from jadmm.problems.penalised import derivative, systems
from jadmm.problems.penalised.finish import Newton
from jadmm.problems.penalised.terms import Terms
from jadmm.problems.splitting import SplitProblem

# The data are scaled to suit a rho of 1, and ADMM stays within this factor of it.
_RANGE = 1e4


class Penalised(Terms, SplitProblem):
    """`Terms` with a factor for ADMM, and the way back to the user."""

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        """M⁻¹·gradient, where M is rho·DᵀD plus the loss's Hessian, or a bound on that."""
        raise NotImplementedError

    def start(self) -> jax.Array:
        """The first x."""
        raise NotImplementedError

    def point(self, state: SplitState) -> jax.Array:
        """The x to return, which may have exact zeros where the iterate has not."""
        return state.x

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The two residuals in the user's units."""
        raise NotImplementedError

    def proofs(self, state: SplitState) -> Cases:
        """Ways to end that come before convergence."""
        return ()

    def first(self) -> SplitState:
        x = self.start()
        return SplitState(x, self.image(x), jnp.zeros_like(self.D(x)), jnp.ones((), x.dtype))

    def opening(self, state: SplitState, options: Options, warm: bool) -> Certificate:
        return super().opening(state, options, warm)._replace(merit=jnp.ones_like(state.rho))

    def phases(self, options: Options) -> tuple[Phase, ...]:
        if options.rho is not None:
            return (Admm(self, options, self.burst),)
        n = len(self.start())
        # By then ADMM has cost about as much as the Newton steps will.
        budget = self.burst * max(12, min(n, systems.DIRECT_SIZE) // self.burst)
        return Admm(self, options, self.burst, budget), Newton(self, self.examine, n)

    def minimise(self, state: SplitState) -> jax.Array:
        x, z, y, rho = state
        return x - self.precondition(self.stationarity(x, y + rho * (self.image(x) - z)), rho)

    def certify(self, before: SplitState, state: SplitState) -> Certificate:
        rho = jnp.clip(matched_rho(before, state), 1 / _RANGE, _RANGE)
        return self.examine(state)._replace(hint=rho)

    def examine(self, state: SplitState) -> Certificate:
        """The certificate of a state, whichever method reached it."""
        residuals, scaled = self.errors(state._replace(x=self.point(state)))
        primal, dual = norms = [tree.norm(residual) for residual in self.unscaled(*residuals)]
        # Only atol sees the user's units. The rest weighs every column alike.
        errors = tuple(
            Error(norm, *(part * jnp.where(e.value > 0, norm / e.value, 1) for part in e[1:3]))
            for e, norm in zip(scaled, norms, strict=True)
        )
        objective, merit = self.report(state).objective, jnp.maximum(*(e.relative for e in scaled))
        proofs = self.proofs(state)
        return Certificate(state, objective, primal, dual, None, errors, None, merit, proofs)

    def equation(self, point: SplitState, report: Report, usable: jax.Array) -> Equation:
        return derivative.equation(self, self.report, point, usable)
