"""One quadratic program: its data, whether they are valid, and their equilibrated form."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Cases
from jadmm.linalg import lapack, precise
from jadmm.linalg.equilibrate import ruiz, unit_length
from jadmm.linalg.products import dot, matvec, rmatvec
from jadmm.methods.multipliers import Iterate
from jadmm.problems.qp.systems import penalised_factor, symmetric_cholesky
from jadmm.solution import Status

# Files of test problems write infinity as 1e20, some of them less a rounding error.
_INFINITE = 1e20 * (1 - 1e-6)
# Eigenvalues of P down to minus this share of the largest are taken for rounding.
_INDEFINITE = 1e-5


class Data(NamedTuple):
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper. It is a `multipliers.Model`."""

    P: jax.Array
    q: jax.Array
    A: jax.Array
    lower: jax.Array
    upper: jax.Array

    @property
    def eps(self) -> float:
        """The rounding unit of the data."""
        return float(jnp.finfo(self.q.dtype).eps)

    @property
    def equal(self) -> jax.Array:
        """Which rows are equalities."""
        return self.lower == self.upper

    def symmetrised(self) -> Self:
        """The problem with P's symmetric part, which is what every step and check assumes."""
        return self._replace(P=symmetric(self.P))

    def clip(self, z: jax.Array) -> jax.Array:
        """The nearest point within the bounds."""
        return jnp.clip(z, self.lower, self.upper)

    def bound(self, y: jax.Array) -> jax.Array:
        """The bound that each multiplier presses on, or zero where it is zero."""
        return jnp.where(y > 0, self.upper, jnp.where(y < 0, self.lower, 0))

    def pressed(self, y: jax.Array) -> jax.Array:
        """`bound`, and the value of each equality whatever its multiplier."""
        return jnp.where(self.equal, self.upper, self.bound(y))

    def admissible(self, y: jax.Array) -> jax.Array:
        """y without the entries that press on an infinite bound."""
        return jnp.where(jnp.isinf(self.bound(y)), 0, y)

    def has_ordered_bounds(self) -> jax.Array:
        """Whether some number lies between each pair of bounds."""
        return jnp.all(self.upper - self.lower >= 0)

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return matvec(self.P, x) + self.q + rmatvec(self.A, y)

    def bend(self, x: jax.Array, d: jax.Array) -> Callable[[jax.Array], jax.Array]:
        curvature = jnp.maximum(dot(d, matvec(self.P, d)), 0)
        return lambda t: t * curvature

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.A, x)

    def offset(self) -> float:
        return 0

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = jnp.maximum(v + rho * (z - self.upper), 0) + jnp.minimum(v + rho * (z - self.lower), 0)
        return jnp.where(y == 0, self.clip(z + v / rho), self.bound(y)), y

    def solve_hessian(self, at: Iterate, rhs: jax.Array) -> jax.Array:
        rho = jnp.where(self.equal | (at.y != 0), at.rho, 0)
        return lapack.cholesky_solve(penalised_factor(self.P, self.A, rho, at.sigma), rhs)

    def rounding(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        P, q, A, x, y = map(jnp.abs, (self.P, self.q, self.A, x, y))
        return self.eps * matvec(A, x), self.eps * (matvec(P, x) + q + rmatvec(A, y))


def as_bound(bound: jax.Array, m: int) -> jax.Array:
    """One bound for each row, with huge ones read as infinite."""
    bound = jnp.where(bound >= _INFINITE, jnp.inf, jnp.where(bound <= -_INFINITE, -jnp.inf, bound))
    return jnp.broadcast_to(bound, (m,))


def symmetric(P: jax.Array) -> jax.Array:
    """The symmetric part."""
    return (P + P.T) / 2


def plainly_convex(P: jax.Array) -> jax.Array:
    """A test that settles most cases cheaply: no diagonal entry exceeds the largest eigenvalue."""
    shift = jnp.where(jnp.any(P != 0), _INDEFINITE * jnp.max(jnp.diagonal(P)), 1)
    return jnp.isfinite(symmetric_cholesky(P + shift * jnp.eye(len(P), dtype=P.dtype))[-1, -1])


class Faults(NamedTuple):
    """What is wrong with the matrices."""

    non_finite: jax.Array
    concave: jax.Array

    @property
    def none(self) -> jax.Array:
        return ~(self.non_finite | self.concave)

    @property
    def cases(self) -> Cases:
        return (self.non_finite, Status.NON_FINITE), (self.concave, Status.INVALID)


def diagnose(data: Data) -> Faults:
    """Check P and A. An instance that the quick rounds solve need not ask."""
    P = data.P
    finite = jnp.isfinite(P).all() & jnp.isfinite(data.A).all()

    def by_eigenvalues(_: jax.Array) -> jax.Array:
        values, _ = lapack.eigh(P)
        return values[0] >= -_INDEFINITE * values[-1]

    settled = ~finite | plainly_convex(P)
    convex = loop.when(~settled, by_eigenvalues, settled, cpu_width=1, rare=True, scratch=P.size)
    return Faults(~finite, ~convex)


class Units(NamedTuple):
    """The user's x, z and y are these times those of the equilibrated problem."""

    x: jax.Array
    z: jax.Array
    y: jax.Array


def balance(data: Data) -> tuple[Data, jax.Array, jax.Array]:
    """The problem with rows and columns of about unit size, and the scales d and e of `ruiz`."""
    P, q, A, lower, upper = data
    d, e = map(_rounded, ruiz(P, A))
    P, A = P * d[:, None] * d[None], A * e[:, None] * d[None]
    return Data(P, q * d, A, lower * e, upper * e), d, e


def sizes(data: Data) -> tuple[jax.Array, jax.Array]:
    """Units for x and for the objective's gradient, in a balanced problem."""
    curvature, slope = jnp.mean(jnp.max(jnp.abs(data.P), 1)), jnp.max(jnp.abs(data.q))
    hints = jnp.abs(jnp.concatenate([data.lower, data.upper, (slope / curvature)[None]]))
    length = _rounded(unit_length(hints))
    return length, _rounded(jnp.maximum(curvature * length, slope))


def equilibrate(data: Data) -> tuple[Data, Units, tuple[jax.Array, jax.Array]]:
    """The problem with rows, columns and cost of about unit size.

    Last comes its P again, as a matrix that a batch may still share and a power of two.
    """
    even, d, e = balance(data)
    (P, q, A, lower, upper), (length, cost) = even, sizes(even)
    scaled = Data(P * (length / cost), q / cost, A, lower / length, upper / length)
    return scaled, Units(d * length, length / e, cost * e), (P, length / cost)


def _rounded(scale: jax.Array) -> jax.Array:
    """The nearest power of two, or 1 for zero. The scaled problem is then exactly the user's."""
    return precise.power_of_two(scale * 0.5**0.5)
