"""loss(Ax) + g(z) subject to z = Dx − offset, in the form that the method of multipliers takes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm.driver import Error
from jadmm.linalg import tree
from jadmm.methods.base import systems
from jadmm.methods.base.multipliers import Iterate
from jadmm.phases.admm import SplitState
from jadmm.prox.numerics import length
from jadmm.pytree import Module

# An error within this many roundings of its terms is noise.
_FLOOR = 4


class Point(NamedTuple):
    """A state, with the user's x that it stands for and the objective there."""

    state: SplitState
    x: jax.Array
    objective: jax.Array


class Terms(Module):
    """A subclass supplies the loss, the maps and g, in variables of about unit size."""

    def predict(self, x: jax.Array) -> jax.Array:
        """Ax."""
        raise NotImplementedError

    def slope(self, prediction: jax.Array) -> jax.Array:
        """The gradient of the loss."""
        raise NotImplementedError

    def D(self, x: jax.Array) -> jax.Array:
        """Dx."""
        return x

    def offset(self) -> chex.Numeric:
        """What is subtracted from Dx."""
        return 0

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        """g's prox, as in `phases.admm.Splitting`."""
        raise NotImplementedError

    def free(self, state: SplitState) -> jax.Array:
        """The entries of y that can move a little either way while z stays."""
        raise NotImplementedError

    def sizes(self, state: SplitState) -> tuple[jax.Array, jax.Array]:
        """What `rtol` multiplies for the primal residual and for the dual one."""
        return tree.norm(state.z), tree.norm(self.adjoint(state.y, state.x))

    def image(self, x: jax.Array) -> jax.Array:
        """Dx − offset."""
        return self.D(x) - self.offset()

    def adjoint(self, y: jax.Array, x: jax.Array) -> jax.Array:
        """Dᵀy, in the space of x."""
        return jax.vjp(self.D, x)[1](y)[0]

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The Lagrangian's gradient in x."""
        prediction, pull_back = jax.vjp(self.predict, x)
        return pull_back(self.slope(prediction))[0] + self.adjoint(y, x)

    def bend(self, x: jax.Array, d: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """How much the loss's slope along d has grown at x + t·d, as a function of t."""
        prediction, move = self.predict(x), jax.jvp(self.predict, (x,), (d,))[1]
        slope = self.slope(prediction)
        return lambda t: tree.vdot(self.slope(prediction + t * move) - slope, move)

    def hessian(self, state: SplitState) -> Callable[[jax.Array], jax.Array]:
        """The product with the Hessian of the augmented Lagrangian."""
        x, z, y, rho = state

        def gradient(d: jax.Array) -> jax.Array:
            return self.stationarity(x + d, self.split(y + rho * self.D(d), z, rho)[1])

        return jax.linearize(gradient, jnp.zeros_like(x))[1]

    def solve_hessian(self, at: Iterate, rhs: jax.Array) -> jax.Array:
        """Solve with that Hessian plus sigma·I."""
        return systems.solve(self.hessian(SplitState(*at[:4])), at.sigma, rhs)

    def rounding(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One rounding of any entry of the primal residual, and of the dual one."""
        primal, dual = self._noise(x, y)
        return primal / len(y) ** 0.5, dual / len(x) ** 0.5

    def errors(self, state: SplitState) -> tuple[tuple[jax.Array, ...], tuple[Error, ...]]:
        """The primal and dual residuals, and their norms against their sizes."""
        x, z, y, _ = state
        primal = self.image(x) - z
        # An outlier's rounding must not hide the error in the other entries.
        primal = jnp.where(jnp.abs(primal) <= _FLOOR * jnp.finfo(x.dtype).eps * abs(z), 0, primal)
        residuals = primal, self.stationarity(x, y)
        parts = zip(residuals, self.sizes(state), self._noise(x, y), strict=True)
        return residuals, tuple(Error(tree.norm(r), size, _FLOOR * one) for r, size, one in parts)

    def _noise(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The norm of one rounding of each residual."""
        # What rounds in the gradient: the loss's slope, its change over a rounding of x, and y.
        prediction = self.predict(x)
        blur = jnp.abs(prediction) + tree.norm(x) / len(prediction) ** 0.5
        pull = sum(map(tree.norm, (*jax.jvp(self.slope, (prediction,), (blur,)), y)))
        # An x of zero still carries the rounding of the forces that hold it there.
        reach = tree.norm(x) + tree.norm(self.adjoint(y, x))
        return jnp.finfo(x.dtype).eps * reach, jnp.finfo(x.dtype).eps * pull


def in_user_units(errors: Sequence[Error], residuals: Sequence[jax.Array]) -> tuple[Error, ...]:
    """Each error, scaled to its residual's norm. Only atol then sees the user's units."""

    def scaled(error: Error, norm: jax.Array) -> Error:
        factor = jnp.where(error.value > 0, norm / error.value, 1)
        return Error(jnp.where(error.value > 0, norm, 0), error.size * factor, error.floor * factor)

    return tuple(map(scaled, errors, map(length, residuals)))
