"""The objective on a sparse matrix, and the duality gap that certifies a point.

Let θ be the loss's slope, less what a Newton step in the intercept takes from it, and y = −Aᵀθ less
the ridge's gradient. The dual point s·θ is feasible for the largest s ≤ 1 with s·|y| ≤ l1. Its gap
is Σ(l1·|x| − s·x·y), plus what it costs the loss's conjugate that s·θ is not the slope.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jadmm.driver import MARGIN, Cases, Certificate, Error, positive_or_one
from jadmm.linalg import tree
from jadmm.linalg.compressed import ByColumns
from jadmm.linalg.products import dot, sums_and_maxima
from jadmm.problems.intercept import Origin, level_floor
from jadmm.problems.row_weights import masked
from jadmm.prox.numerics import quotient
from jadmm.prox.weighted import Penalty
from jadmm.pytree import Module, static


class Point(NamedTuple):
    """x and the constant of the shifted data, with what a check found there, in units of b."""

    x: jax.Array
    constant: jax.Array
    y: jax.Array
    prediction: jax.Array
    objective: jax.Array


class Terms(Module):
    """Σ sample_weight·row_losses(Ax + constant) + penalty(x). The user's x is `unit` times ours."""

    A: ByColumns
    norms: jax.Array  # Of its columns.
    origin: Origin
    b: jax.Array
    unit: jax.Array
    sample_weight: jax.Array
    penalty: Penalty
    intercept: bool = static()

    #: Whether the loss is the square. If not, it is self-concordant as the logistic loss is.
    quadratic: ClassVar[bool] = False
    has_gap: ClassVar[bool] = False

    def row_losses(self, prediction: jax.Array) -> jax.Array:
        """The loss of each row, before its weight."""
        raise NotImplementedError

    def row_slopes(self, prediction: jax.Array) -> jax.Array:
        """Their derivatives."""
        raise NotImplementedError

    def proofs(self, point: Point) -> Cases:
        """Ways to end that come before convergence."""
        return ()

    def loss(self, prediction: jax.Array) -> jax.Array:
        """The sum over the rows."""
        return dot(self.sample_weight, self.row_losses(prediction))

    def derivatives(self, prediction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each row's slope and curvature."""
        both = jax.jvp(self.row_slopes, (prediction,), (jnp.ones_like(prediction),))
        return tree.scale(self.sample_weight, both)

    def at(self, x: jax.Array, constant: jax.Array) -> Point:
        """Measure a point, by one product with the matrix and one with its transpose."""
        prediction = self.A(x) + constant
        y = -self.A.adjoint(self.balanced(prediction)[0], x) - self.penalty.ridge(x)
        return Point(x, constant, y, prediction, self.loss(prediction) + self.penalty(x))

    def balanced(self, prediction: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """θ, the curvatures, and minus the intercept's Newton step."""
        slope, W = self.derivatives(prediction)
        move = jnp.sum(slope) / positive_or_one(jnp.sum(W)) * self.intercept
        return slope - W * move, W, move

    def judged(
        self, point: Point, atol: jax.Array | None, known: tuple[jax.Array, jax.Array] | None = None
    ) -> Certificate:
        """A point's certificate. `known` is a bound on its excess over some columns, and those."""
        x, constant, y, prediction, objective = point
        penalty, eps, unit = self.penalty, float(jnp.finfo(x.dtype).eps), self.unit
        slope, W, move = self.balanced(prediction)
        l1, descent = penalty.l1, penalty.descent(x, y)
        free, scaled = l1 == 0, quotient(jnp.abs(descent), self.norms)
        doubt = eps * tree.norm(slope) * self.norms
        (held, slack, ridge, loose, steep, x_size), (short, wary, violation, residual) = (
            sums_and_maxima(
                (
                    l1 * jnp.abs(x),
                    jnp.where(free, 0, -x * descent),
                    penalty.ridge(x) * x / 2,
                    jnp.where(free, scaled**2, 0),
                    (jnp.abs(descent) + jnp.where(descent != 0, doubt, 0)) ** 2,
                    (x * self.norms) ** 2,
                ),
                (
                    jnp.where(free, 0, penalty.shortfall(y)),
                    jnp.where(free, 0, penalty.shortfall(y, doubt)),
                    scaled,
                    jnp.abs(descent),
                ),
            )
        )
        smooth, share = objective - held, 0.5 if self.quadratic else 1
        spread = share * jnp.sum(quotient(slope**2, W)) + ridge
        if self.intercept:
            move = jnp.abs(move) + self.origin.blur(x * unit, constant * unit) / unit
        off = jnp.where(self.quadratic | (move < 1), share * jnp.sum(W) * move**2, jnp.inf)

        def gap_at(short: jax.Array) -> jax.Array:
            gap = jnp.fmin(short**2 * spread, short * smooth) + (1 - short) * slack + short * held
            # No scaling suits an entry with no penalty. Its cost is taken at the least curvature
            # that the dtype can tell from none.
            gap = jnp.maximum(gap, 0) + quotient(loose, 2 * eps * jnp.mean(W))
            by_ridge = jnp.inf if penalty.l2 is None else steep / (2 * jnp.min(penalty.l2))
            return jnp.fmin(jnp.fmin(gap, by_ridge) + off, objective)

        # One rounding of the predictions and of b, by what it does to the slope and to the loss.
        size = x_size + jnp.sum(masked(prediction**2 + self.b**2, self.sample_weight))
        blur, gap = eps**2 * jnp.max(W) * size, gap_at(short)
        excess = gap_at(wary)
        if known is not None:
            short = penalty.shortfall(y, doubt + jnp.sqrt(blur * jnp.max(W)) * self.norms)
            bound = known[0] + jnp.max(short.at[known[1]].set(0, mode="drop")) * objective + off
            gap, excess = jnp.fmin(gap, bound), jnp.fmin(excess, bound)
        settled = violation <= 2 * jnp.sqrt(blur * jnp.max(W)) + 2 * eps * tree.norm(slope)
        shown = jnp.maximum(gap, eps * objective) / MARGIN
        zero = eps * self.loss(0 * prediction)
        zero += level_floor(objective + off, jnp.sum(W) * (eps * self.origin.level / unit) ** 2 / 2)
        atol = None if atol is None else atol / unit / unit
        return Certificate(
            point,
            objective * unit * unit,
            jnp.zeros_like(gap),
            residual * unit,
            gap * unit * unit if self.has_gap else None,
            errors=(Error(shown, objective, jnp.where(settled, shown, 0), atol),),
            excess=Error(excess + 2 * blur, objective, zero, atol),
            merit=objective,
            proofs=self.proofs(point),
        )
