"""One cone program, equilibrated. Every step and check works on this form."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm.driver import positive_or_one
from jadmm.linalg.equilibrate import ruiz, unit_length
from jadmm.linalg.matrices import DenseMatrix, Matrix
from jadmm.linalg.products import dot
from jadmm.linalg.systems import DenseSystem
from jadmm.linalg.tolerances import Digits
from jadmm.problems.conic import sparse
from jadmm.problems.conic.projection import Product
from jadmm.pytree import Module, static

#: An entry this large is out of scale with the equilibrated data.
FAR = 100


class Point(NamedTuple):
    """x, with s in the cones and y in their duals."""

    x: jax.Array
    s: jax.Array
    y: jax.Array


class Data(Module):
    """Minimise ½·weight·xᵀPx + qᵀx subject to Ax + s = b, s in the cones.

    The scales of P and A come from them alone, so a batch that shares them still does. What q and
    b add to P's scale is kept apart, in `weight`.

    Attributes:
        absent: The non-negative rows whose b was +∞. Each stands for 0 ≤ 1. A keeps its entries
            there, so that a batch still shares it, and `times` leaves them out.
        units: The user's x, s and y are these times the ones here, but for the order of the rows.
        cost: The user's objective is this times the one here.
        tables: Those of the sparse factor, or ``None`` if it is dense.
        reframes: Whether the solve may change its `frame`, which every answer then holds.
    """

    P: Matrix | None
    weight: jax.Array
    q: jax.Array
    A: Matrix
    b: jax.Array
    absent: jax.Array
    units: Point
    cost: jax.Array
    tables: sparse.Tables | None
    product: Product = static()
    reframes: bool = static(default=False)

    @classmethod
    def of(
        cls,
        squares: jax.Array | None,
        q: jax.Array,
        rows: jax.Array,
        b: jax.Array,
        tables: sparse.Tables | None,
        product: Product,
    ) -> Self:
        """P and A are `squares` and `rows`, or with `tables` they have those as their values."""
        P: Matrix | None
        if tables is None:
            P = None if squares is None else DenseMatrix(squares).symmetric_part()
            A: Matrix = DenseMatrix(rows[product.order])
        else:
            P, A = tables.matrices(squares, rows, len(b))
        return cls.equilibrated(P, q, A, b, tables, product)

    @classmethod
    def equilibrated(
        cls,
        P: Matrix | None,
        q: jax.Array,
        A: Matrix,
        b: jax.Array,
        tables: sparse.Tables | None,
        product: Product,
    ) -> Self:
        """From an A whose rows are in order. Derivatives take the scales for constants."""
        b = b[product.order]
        absent = (b == jnp.inf) & product.is_nonnegative
        # A cone stays a cone only if all of its rows have one scale.
        d, e = ruiz(*lax.stop_gradient((P, A)), tied=product.largest)
        P = None if P is None else P.scaled(d, d)
        q, A, b = q * d, A.scaled(e, d), jnp.where(absent, 0, b) * e

        curvature = 0 if P is None else jnp.mean(lax.stop_gradient(P).row_maxima(jnp.ones_like(d)))
        slope = jnp.max(jnp.abs(q))
        hints = jnp.abs(b) if P is None else jnp.append(jnp.abs(b), slope / curvature)
        length = unit_length(lax.stop_gradient(hints))
        force = positive_or_one(lax.stop_gradient(jnp.maximum(curvature * length, slope)))
        units = Point(d * length, length / e, force * e)
        b = jnp.where(absent, 1, b / length)
        weight, cost = length / force, force * length
        return cls(P, weight, q / force, A, b, absent, units, cost, tables, product)

    @property
    def scratch(self) -> int:
        """About how many numbers a factor takes to make."""
        if self.tables is None:
            m, n = self.A.shape
            return 2 * n * (m + n)
        return 2 * len(self.tables.system.plan.rows) + len(self.tables.system.A.slots)

    @property
    def least_shift(self) -> float:
        """That of a sparse factor, whose solve loses a digit for each that a pivot is below 1."""
        return self.digits.solved

    @property
    def eps(self) -> float:
        """The rounding unit."""
        return float(jnp.finfo(self.q.dtype).eps)

    @property
    def digits(self) -> Digits:
        """The thresholds of the dtype."""
        return Digits.of(self.q.dtype)

    def bent(self, x: jax.Array) -> jax.Array:
        """weight·Px."""
        return jnp.zeros_like(x) if self.P is None else self.weight * (self.P.T @ x)

    def objective(self, x: jax.Array) -> jax.Array:
        """The objective, in the user's units."""
        return self.cost * dot(x, self.bent(x) / 2 + self.q)

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The gradient of the Lagrangian in x."""
        return self.bent(x) + self.q + self.A.T @ y

    def times(self, x: jax.Array) -> jax.Array:
        """Ax."""
        return jnp.where(self.absent, 0, self.A @ x)

    def image(self, x: jax.Array) -> jax.Array:
        """Ax − b."""
        return self.times(x) - self.b

    def residuals(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """Those of the rows and of stationarity. Both are zero at a solution."""
        return self.image(point.x) + point.s, self.stationarity(point.x, point.y)

    def terms(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The size of the terms in each entry of `image` and of `stationarity`."""
        P = None if self.P is None else abs(self.P)
        sizes = self.replace(P=P, q=jnp.abs(self.q), A=abs(self.A), b=-jnp.abs(self.b))
        return sizes.image(jnp.abs(x)), sizes.stationarity(jnp.abs(x), jnp.abs(y))

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What the methods ask of the constraint. Their z is −s."""
        s, y, _ = self.product.split(-(v + rho * z))
        return -s / rho, y

    def is_convex(self) -> jax.Array:
        """Whether P is positive semidefinite."""
        if self.P is None:
            return jnp.asarray(True)
        if self.tables is None:
            return DenseSystem.of(self.P.entries, self.A.entries).is_convex()
        return sparse.is_convex(self.tables, self.P, self.product)

    def for_user(self, point: Point) -> Point:
        """A point in the user's units and order."""
        (x, s, y), back = map(jnp.multiply, point, self.units), np.argsort(self.product.order)
        return Point(x, s[back], y[back])

    def from_user(self, point: Point) -> Point:
        """The inverse of `for_user`."""
        (x, s, y), order = point, self.product.order
        return Point(*map(jnp.divide, (x, s[order], y[order]), self.units))
