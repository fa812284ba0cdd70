"""Minimise loss(Ax) + g(z) subject to z = Dx − offset, in scaled variables.

ADMM comes first, with one factor for every rho. It finds the pattern of the answer quickly, but on
problems close to a linear program the digits come slowly, so Newton steps finish what it leaves.
"""

import jax
import jax.numpy as jnp

from jadmm.driver import Cases, Certificate, Equation, Error, Phase, Report
from jadmm.inputs import Options
from jadmm.methods.base import systems
from jadmm.phases.admm import Admm, SplitState, matched_rho
from jadmm.problems.penalised import derivative
from jadmm.problems.penalised.terms import Point, Terms, in_user_units
from jadmm.problems.splitting import SplitProblem

# The data are scaled to suit a rho of 1, and ADMM stays within this factor of it.
_RANGE = 1e4


class Penalised(Terms, SplitProblem):
    """`Terms` with a factor for ADMM, a bound on the objective, and the way back to the user."""

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        """M⁻¹·gradient, where M is rho·DᵀD plus the loss's Hessian, or a bound on that."""
        raise NotImplementedError

    def start(self) -> jax.Array:
        """The first x."""
        raise NotImplementedError

    def opener(self, options: Options, budget: int) -> Phase:
        """The first phase, unless rho is fixed."""
        return Admm(self, options, self.burst, budget)

    def finishes(self, options: Options) -> tuple[Phase, ...]:
        """The phases that follow ADMM."""
        raise NotImplementedError

    def sparse(self, state: SplitState) -> jax.Array:
        """The x to return, which may have exact zeros where the iterate has not."""
        return state.x

    def evaluate(self, state: SplitState) -> tuple[Point, jax.Array]:
        """The answer that a state stands for, and a merit that is at least its true objective."""
        raise NotImplementedError

    def polished(self, point: Point, merit: jax.Array) -> tuple[Point, jax.Array]:
        """What `evaluate` found, after any repair that is too costly for ADMM's checks."""
        return point, merit

    def excess(self, point: Point, merit: jax.Array, stationarity: jax.Array) -> Error:
        """A bound on how far the true objective is above the optimum. Residuals give none."""
        raise NotImplementedError

    def outputs(self, state: SplitState) -> Report:
        """The fields of a `Solution`, as a differentiable function of the state."""
        raise NotImplementedError

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The two residuals in the user's units."""
        raise NotImplementedError

    def proofs(self, state: SplitState) -> Cases:
        """Ways to end that come before convergence."""
        return ()

    def amended(self, found: Certificate) -> Certificate:
        """The certificate as this problem states it, from one that judges the residuals."""
        return found

    def first(self) -> SplitState:
        x = self.start()
        return SplitState(x, self.image(x), jnp.zeros_like(self.D(x)), jnp.ones((), x.dtype))

    def opening(self, state: SplitState, options: Options, warm: bool) -> Certificate:
        point, merit = self.evaluate(state)
        if warm:
            return self.examine(point, merit)
        unknown = jnp.full_like(merit, jnp.nan)
        gap = unknown if self.has_gap else None
        return Certificate(point, point.objective, unknown, unknown, gap, merit=merit)

    def phases(self, options: Options) -> tuple[Phase, ...]:
        # By then ADMM has cost about as much as the Newton steps will.
        bursts = max(12, min(len(self.start()), systems.DIRECT_SIZE) // self.burst)
        if options.rho is not None:
            return Admm(self, options, self.burst), *self.finishes(options)
        opener = self.opener(options, self.burst * bursts)
        if not options.fallback:  # With nothing to hand over to, it takes every step that it may.
            return (opener.replace(budget=None),)
        return opener, *self.finishes(options)

    def minimise(self, state: SplitState) -> jax.Array:
        x, z, y, rho = state
        return x - self.precondition(self.stationarity(x, y + rho * (self.image(x) - z)), rho)

    def certify(self, before: SplitState, state: SplitState) -> Certificate:
        rho = jnp.clip(matched_rho(before, state), 1 / _RANGE, _RANGE)
        return self.examine(*self.evaluate(state))._replace(hint=rho)

    def examine(self, point: Point, merit: jax.Array) -> Certificate:
        """The certificate of what `evaluate` found, whichever method reached it."""
        residuals, scaled = self.errors(point.state)
        errors = in_user_units(scaled, self.unscaled(*residuals))
        primal, dual = (error.value for error in errors)
        excess, proofs = self.excess(point, merit, residuals[1]), self.proofs(point.state)
        return self.amended(
            Certificate(point, point.objective, primal, dual, None, errors, excess, merit, proofs)
        )

    def report(self, point: Point) -> Report:
        x, z, dual, _ = self.outputs(point.state)
        return Report(point.x, point.x if z is x else z, dual, point.objective)

    def equation(self, point: Point, report: Report, usable: jax.Array) -> Equation:
        return derivative.equation(self, self.outputs, point.state, usable)
