"""A loss of Ax plus lam times a norm, with A's columns scaled to unit length."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.driver import Cases, Report
from jadmm.linalg import tree
from jadmm.linalg.products import matvec
from jadmm.methods.relaxed import SplitState
from jadmm.problems.penalised.problem import Penalised
from jadmm.problems.penalised.terms import split_box
from jadmm.prox.numerics import weighted
from jadmm.solution import Status


class Regression(Penalised):
    """½‖Ax−b‖² + lam‖z‖₁, unless a subclass changes the loss or the norm.

    The user's x and z are `x_unit` and `z_unit` times the iterates.
    """

    A: jax.Array
    b: jax.Array
    lam: jax.Array
    x_unit: jax.Array
    z_unit: jax.Array
    factor: Any

    def loss(self, prediction: jax.Array) -> jax.Array:
        """The smooth term."""
        return tree.vdot(prediction - self.b, prediction - self.b) / 2

    def penalty(self, z: jax.Array) -> jax.Array:
        """g(z)."""
        return jnp.sum(weighted(self.lam, self.z_unit * jnp.abs(z)))

    def faults(self) -> Cases:
        return ((self.lam < 0, Status.INVALID),)

    def predict(self, x: jax.Array) -> jax.Array:
        return matvec(self.A, x)

    def slope(self, prediction: jax.Array) -> jax.Array:
        return prediction - self.b

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return split_box(v, z, rho, self.lam * self.z_unit)

    def free(self, state: SplitState) -> jax.Array:
        return jnp.abs(state.y + state.rho * state.z) < self.lam * self.z_unit

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return self.factor.solve(gradient, rho)

    def start(self) -> jax.Array:
        return jnp.zeros_like(self.x_unit)

    def units(self) -> SplitState:
        return SplitState(self.x_unit, self.z_unit, 1 / self.z_unit, jnp.ones_like(self.lam))

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal * self.z_unit, dual / self.x_unit

    def report(self, state: SplitState) -> Report:
        x = self.point(state)
        objective = self.loss(self.predict(x)) + self.penalty(state.z)
        return Report(x * self.x_unit, state.z * self.z_unit, state.y / self.z_unit, objective)
