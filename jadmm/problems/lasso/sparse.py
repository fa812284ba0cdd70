"""The lasso, for a matrix that stays sparse."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jadmm.linalg.precise import power_of_two
from jadmm.problems.intercept import weighted_mean
from jadmm.problems.lasso.problem import Lasso, LassoState
from jadmm.problems.sparse import Point, SparseFit


class SparseLasso(SparseFit):
    """Its loss is the square."""

    tolerances: ClassVar[tuple[float, float]] = Lasso.tolerances
    has_gap: ClassVar[bool] = True
    quadratic: ClassVar[bool] = True

    @classmethod
    def measured(cls, b: jax.Array, sample_weight: jax.Array, intercept: bool) -> tuple:
        level = weighted_mean(b, sample_weight) if intercept else jnp.zeros_like(b[0])
        unit = power_of_two(jnp.max(jnp.abs(b - level), initial=0, where=sample_weight > 0))
        return (b - level) / unit, level, unit

    def row_losses(self, prediction: jax.Array) -> jax.Array:
        return (prediction - self.b) ** 2 / 2

    def row_slopes(self, prediction: jax.Array) -> jax.Array:
        return prediction - self.b

    def export(self, state: Point, point: Point, status: jax.Array) -> LassoState:
        return LassoState(x := point.x * self.unit, x, jnp.ones_like(self.unit))
