"""Minimise loss(Ax) + g(z) subject to z = Dx − offset, in scaled variables.

ADMM comes first, with one factor for every rho. It finds the pattern of the answer quickly, but on
problems close to a linear program the digits come slowly, so `newton` finishes what it leaves.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.methods.method import Report
from jadmm.problems._composite import derivative, newton
from jadmm.problems._split import Check, Error, Problem, SplitState, matched_rho
from jadmm.problems._split.problem import Cases

# An error within this many roundings of its terms is noise.
_FLOOR = 4
# The data are scaled to suit a rho of 1, and ADMM stays within this factor of it.
_RANGE = 1e4


class Composite(Problem):
    """The algorithm. A subclass supplies the loss, the maps and g, and the way back to the user."""

    def predict(self, x: jax.Array) -> jax.Array:
        """Ax."""
        raise NotImplementedError

    def slope(self, prediction: jax.Array) -> jax.Array:
        """The gradient of the loss."""
        raise NotImplementedError

    def D(self, x: jax.Array) -> jax.Array:
        """Dx."""
        raise NotImplementedError

    def offset(self) -> Any:
        """What is subtracted from Dx."""
        return 0

    def split(self, v: jax.Array, z: jax.Array, rho: Any) -> tuple[jax.Array, jax.Array]:
        """Write v + rho·z as y + rho·z⁺ with y ∈ ∂g(z⁺), and return z⁺ and y.

        This is g's prox. It takes the two terms apart so that a large rho need not round y away.
        """
        raise NotImplementedError

    def free(self, state: SplitState) -> jax.Array:
        """The entries of y that can move a little either way while z stays."""
        raise NotImplementedError

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        """M⁻¹·gradient, where M is rho·DᵀD plus the loss's Hessian, or a bound on that."""
        raise NotImplementedError

    def start(self) -> jax.Array:
        """The first x."""
        raise NotImplementedError

    def sizes(self, state: SplitState) -> tuple[jax.Array, jax.Array]:
        """What `rtol` multiplies for the primal residual and for the dual one."""
        return tree.norm(state.z), tree.norm(self.adjoint(state.y, state.x))

    def point(self, state: SplitState) -> jax.Array:
        """The x to return, which may have exact zeros where the iterate has not."""
        return state.x

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The two residuals in the user's units."""
        units = self.units()
        return (primal, dual) if units is None else (primal * units.z, dual / units.x)

    def proofs(self, state: SplitState) -> Cases:
        """Ways to end that come before convergence."""
        return ()

    def adjoint(self, y: jax.Array, x: jax.Array) -> jax.Array:
        """Dᵀy, in the space of x."""
        return jax.vjp(self.D, x)[1](y)[0]

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The Lagrangian's gradient in x."""
        prediction, pull_back = jax.vjp(self.predict, x)
        return pull_back(self.slope(prediction))[0] + self.adjoint(y, x)

    def errors(self, state: SplitState) -> tuple[tuple[jax.Array, ...], tuple[Error, ...]]:
        """The primal and dual residuals, and their norms against their sizes."""
        x, z, y, _ = state
        noise = _FLOOR * jnp.finfo(x.dtype).eps
        primal = self.D(x) - self.offset() - z
        # An outlier's rounding must not hide the error in the other entries.
        primal = jnp.where(jnp.abs(primal) <= noise * jnp.abs(z), 0, primal)
        dual = self.stationarity(x, y)
        primal_size, dual_size = self.sizes(state)
        # What rounds in the gradient: the loss's slope, its change over a rounding of x, and y.
        prediction = self.predict(x)
        blur = jnp.abs(prediction) + tree.norm(x) / len(prediction) ** 0.5
        pull = sum(map(tree.norm, (*jax.jvp(self.slope, (prediction,), (blur,)), y)))
        # An x of zero still carries the rounding of the forces that hold it there.
        reach = tree.norm(x) + tree.norm(self.adjoint(y, x))
        return (primal, dual), (
            Error(tree.norm(primal), primal_size, noise * reach),
            Error(tree.norm(dual), dual_size, noise * pull),
        )

    def init(self) -> SplitState:
        x = self.start()
        zero = jnp.zeros_like(self.D(x))
        return SplitState(x, zero, zero, jnp.ones((), x.dtype))

    def step(self, state: SplitState, relaxation: Any) -> SplitState:
        x, z, y, rho = state
        gradient = self.stationarity(x, y + rho * (self.D(x) - self.offset() - z))
        x = x - self.precondition(gradient, rho)
        z, y = self.split(y + relaxation * rho * (self.D(x) - self.offset() - z), z, rho)
        return SplitState(x, z, y, rho)

    def check(self, before: SplitState, state: SplitState) -> Check:
        residuals, scaled = self.errors(state._replace(x=self.point(state)))
        primal, dual = norms = [tree.norm(residual) for residual in self.unscaled(*residuals)]
        # Only atol sees the user's units. The rest weighs every column alike.
        errors = tuple(
            Error(*(part * jnp.where(error.value > 0, norm / error.value, 1) for part in error))
            for error, norm in zip(scaled, norms, strict=True)
        )
        rho = jnp.clip(matched_rho(before, state), 1 / _RANGE, _RANGE)
        return Check(primal, dual, None, errors, rho, self.proofs(state))

    def patience(self) -> int:
        # By then ADMM has cost about as much as the Newton steps will.
        return self.burst * max(12, min(len(self.start()), newton.DIRECT_SIZE) // self.burst)

    def finish(self, state: SplitState, rho: jax.Array) -> SplitState:
        return newton.step(self, state, rho)

    def differentiable(self, state: SplitState, report: Report, usable: jax.Array) -> Report:
        return derivative.differentiable(self, state, report, usable)


def split_box(v: jax.Array, z: jax.Array, rho: Any, radius: Any) -> tuple[jax.Array, jax.Array]:
    """`Composite.split` for g(z) = Σ radiusᵢ·|zᵢ|."""
    v = v + rho * z
    y = jnp.where(jnp.abs(v) < radius, v, jnp.where(v < 0, -radius, radius))
    return (v - y) / rho, y
