"""A fit on a sparse matrix as the driver sees it."""

from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import Cases, Certificate, Equation, Phase, Problem, Report, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg.compressed import ByColumns
from jadmm.linalg.products import dot
from jadmm.linalg.select import take
from jadmm.problems import shapes
from jadmm.problems.intercept import Fitted, Origin
from jadmm.problems.row_weights import masked, tamed
from jadmm.problems.sparse import newton
from jadmm.problems.sparse.terms import Point, Terms
from jadmm.prox.weighted import Penalty
from jadmm.solution import Status


class SparseFit(Terms, Problem):
    """A subclass supplies the loss of a row, the units of b, and the state that it exports."""

    guess: jax.Array | None
    counted: jax.Array | None = None  # With weights, the rows that count. See `row_weights`.

    spacing: ClassVar[int | None] = newton.LEAST_STEPS

    @classmethod
    def measured(cls, b: jax.Array, sample_weight: jax.Array, intercept: bool) -> tuple:
        """b as the loss takes it, the level that was taken from it, and its unit."""
        raise NotImplementedError

    @classmethod
    def of(cls, *data: chex.ArrayTree, **structure: Any) -> Self:
        entries, rows, columns, starts, b, lam, weights, l2, sample_weight, guess, counted = data
        A, intercept = (
            ByColumns(entries, rows, columns, structure["size"], starts),
            structure["intercept"],
        )
        m, n = A.shape
        ones = jnp.ones(m, b.dtype)
        A, offsets = A.without_offsets(counted) if intercept else (A, jnp.zeros(n, b.dtype))
        entries_counted = None if counted is None else take(counted, A.rows)
        squares = masked(lax.stop_gradient(A.entries), entries_counted) ** 2
        norms = jnp.sqrt(A.replace(entries=squares).adjoint(ones, None))
        A = A.replace(entries=tamed(A.entries, entries_counted))
        sample_weight = ones if sample_weight is None else sample_weight
        b, level, unit = cls.measured(b, sample_weight, intercept)
        b = b if counted is None else tamed(b, sample_weight)
        huge = jnp.finfo(b.dtype).max
        weights = jnp.broadcast_to(jnp.minimum(ones[0] if weights is None else weights, huge), (n,))
        l2 = None if l2 is None else jnp.broadcast_to(l2, (n,))
        penalty = Penalty(jnp.minimum(lam / unit, huge), weights, l2, structure["positive"])
        origin = Origin(offsets, level)
        return cls(A, norms, origin, b, unit, sample_weight, penalty, intercept, guess, counted)

    def prepare(self, shared: int) -> Self:
        # Only the derivative in a weight of 0 needs the rest of its row.
        if self.counted is None:
            return self
        entries = masked(self.A.entries, take(self.counted, self.A.rows))
        return self.replace(A=self.A.replace(entries=entries))

    def faults(self) -> Cases:
        penalty = self.penalty
        given = shapes.faults(self.sample_weight, penalty.l2, penalty.level, penalty.weights)
        return *given, (jnp.isinf(self.norms).any(), Status.NON_FINITE)

    def init(self, options: Options) -> Point:
        n, zero = len(self.norms), jnp.zeros_like(self.unit)
        x, constant = jnp.zeros_like(self.norms), zero
        if self.guess is not None:
            guess = jnp.where(jnp.isfinite(self.guess).all(), self.guess / self.unit, 0)
            x = jnp.maximum(guess[:n], 0) if self.penalty.positive else guess[:n]
            constant = jnp.sum(guess[n:]) * self.intercept

        def measure(blank: Point) -> Point:
            point = self.at(x, constant)
            if not (self.intercept and self.quadratic):
                return point
            move = self.balanced(point.prediction)[2]
            prediction = point.prediction - move
            objective = self.loss(prediction) + self.penalty(x)
            return Point(x, constant - move, point.y, prediction, objective)

        # A product holds a number for each entry of the matrix, so a batch takes turns.
        blank = Point(x, zero, x, jnp.zeros_like(self.b), zero)
        return loop.when(True, measure, blank, cpu_width=1, scratch=len(self.A.entries))

    def opening(self, state: Point, options: Options, warm: bool) -> Certificate:
        return self.judged(state, options.atol)

    def phases(self, options: Options) -> tuple[Phase, ...]:
        rtol = self.tolerance(options, self.b.dtype)
        return newton.phases(self, options, rtol)

    def report(self, point: Point) -> Report:
        return self._report(point.x, point.constant, point.y, point.objective)

    def equation(self, point: Point, report: Report, usable: jax.Array) -> Equation:
        support = usable & ((point.x != 0) | ~jnp.asarray(self.penalty.kinked))
        fixed = lax.stop_gradient(self)
        W = positive_or_one(jnp.mean(fixed.derivatives(point.prediction)[1]))
        squares = W * self.norms**2 + fixed.penalty.ridge(jnp.ones_like(point.x))
        scale = jnp.append(support, usable & self.intercept) * lax.rsqrt(
            positive_or_one(jnp.append(squares, W * len(self.b)))
        )
        start = jnp.where(scale > 0, jnp.append(point.x, point.constant), 0)
        equation = Partial(SparseFit._equation, self.replace(guess=None), start, scale)
        return Equation.semidefinite(equation, 0 * start, usable, 1000 + 4 * min(self.A.shape))

    def _equation(
        self, start: jax.Array, scale: jax.Array, u: jax.Array
    ) -> tuple[jax.Array, Report]:
        """Stationarity at start + scale·u on the support, where `scale` is not zero."""
        moved, sign, penalty = start + scale * u, jnp.sign(start[:-1]), self.penalty
        x, constant = moved[:-1], moved[-1]
        prediction = self.A(x) + constant
        if self.counted is not None:  # The other rows of A still have their offsets.
            prediction -= masked(jnp.full_like(prediction, dot(self.origin.row, x)), ~self.counted)
            prediction = tamed(prediction, self.sample_weight)
        slope = self.sample_weight * self.row_slopes(prediction)
        y = -self.A.adjoint(slope, x) - penalty.ridge(x)
        if self.counted is not None:
            y += self.origin.row * jnp.sum(masked(slope, ~self.counted))
        force = (
            sign * jnp.where(sign != 0, penalty.level, 0) * jnp.where(sign != 0, penalty.weights, 0)
        )
        objective = self.loss(prediction) + dot(x, force + penalty.ridge(x) / 2)
        residual = jnp.where(scale > 0, scale * jnp.append(force - y, jnp.sum(slope)), u)
        return residual, self._report(x, constant, y, objective)

    def _report(
        self, x: jax.Array, constant: jax.Array, y: jax.Array, objective: jax.Array
    ) -> Report:
        x, unit = x * self.unit, self.unit
        answer = Fitted(x, self.origin.intercept(x, constant * unit)) if self.intercept else x
        return Report(answer, x, y * unit, objective * unit * unit)
