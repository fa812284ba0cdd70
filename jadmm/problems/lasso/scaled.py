"""One lasso in the solver's units: columns of unit norm, and b of about unit size."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm.linalg import precise
from jadmm.linalg.products import dot
from jadmm.problems.lasso.columns import Columns
from jadmm.prox.weighted import Penalty
from jadmm.pytree import Module


class Point(NamedTuple):
    """A certified point. x and `dual` are in the user's units, so returning them cannot round."""

    x: jax.Array
    dual: jax.Array
    objective: jax.Array
    gap: jax.Array


class Fit(NamedTuple):
    """A point's y = Aᵀ(b−Ax) − l2·x and misfit ‖b−Ax‖² + Σ l2·x², and how they were found."""

    y: jax.Array
    misfit: jax.Array
    by_gram: bool = False


class Scaled(Module):
    """Minimise ½‖Ax−b‖² + g(x). The user's x is unit·scale·x, and their objective unit²·this."""

    columns: Columns
    penalty: Penalty
    b: jax.Array
    At_b: jax.Array
    b_squared: jax.Array
    unit: jax.Array

    @classmethod
    def of(cls, columns: Columns, b: jax.Array, penalty: Penalty) -> Self:
        """Scale the user's b and penalty."""
        scale, huge = columns.scale, jnp.finfo(b.dtype).max
        unit = precise.power_of_two(jnp.max(jnp.abs(b)))
        b = b / unit
        penalty = penalty.replace(
            level=jnp.minimum(penalty.level / unit, huge),
            weights=jnp.minimum(penalty.weights * scale, huge),
            l2=None if penalty.l2 is None else penalty.l2 * scale * scale,
        )
        return cls(columns, penalty, b, columns.adjoint(b), dot(b, b), unit)

    @property
    def eps(self) -> float:
        """The rounding unit."""
        return float(jnp.finfo(self.b.dtype).eps)

    def at(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """A point's x and y in the scaled variables."""
        scale = self.columns.scale
        return point.x / self.unit / scale, point.dual / self.unit * scale

    def gradient(self, x: jax.Array) -> jax.Array:
        """The y of x, by the cheapest way."""
        return self.At_b - self.columns.normal(x) - self.penalty.ridge(x)

    def fit(self, x: jax.Array, exact: bool = False) -> Fit:
        """Measure x. `exact` avoids the Gram matrix, which loses digits."""
        if self.columns.prefers_gram and not exact:
            y = self.gradient(x)
            return Fit(y, jnp.maximum(self.b_squared - dot(x, self.At_b + y), 0), True)
        residual = self.b - self.columns.times(x)
        return self.from_residual(x, residual, self.columns.adjoint(residual))

    def from_residual(self, x: jax.Array, residual: jax.Array, At_residual: jax.Array) -> Fit:
        """The fit of x, given b − Ax and its product with Aᵀ."""
        if self.penalty.l2 is None:
            return Fit(At_residual, dot(residual, residual))
        ridge = self.penalty.ridge(x)
        return Fit(At_residual - ridge, dot(residual, residual) + dot(ridge, x))
