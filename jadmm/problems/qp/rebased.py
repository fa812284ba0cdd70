"""The QP posed afresh around a point, in a basis that leaves it well conditioned.

A Newton matrix squares the condition of the rows, so a table of raw data among them defeats the
other methods. With x = centre + Tu, the objective's curvature and the rows that bind are instead
about orthonormal. The products with the user's data are precise.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Certificate, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg import lapack, precise
from jadmm.linalg.matrices import DenseMatrix, Matrix
from jadmm.linalg.precise import Double, power_of_two
from jadmm.linalg.products import dot, largest, matmul, matvec
from jadmm.linalg.systems import DenseSystem, Pair
from jadmm.methods.base import multipliers
from jadmm.methods.base.multipliers import Iterate
from jadmm.phases import polish
from jadmm.phases.program import Program
from jadmm.problems.qp import rounding

#: Past this many variables, a basis costs more than all the other methods together.
LARGEST = 1000
#: The Newton steps in one basis.
STEPS = 48
# Each pass spans a factor of about 1/√eps between the lengths of the basis.
_PASSES = 4
# An equality is held to this many roundings of its terms.
_EQUALITY_ROUNDINGS = 8


class Basis(NamedTuple):
    """The matrices of the program in u, whose objective is the given one over `size`.

    Attributes:
        damping: A proximal term, which keeps a round from moving x by over 1/√eps times its size.
        factors: T is the product of these. Multiplying them out would round away the later ones.
        gain: The rows here are these times the given ones.
    """

    P: jax.Array
    A: jax.Array
    damping: jax.Array
    factors: jax.Array
    gain: jax.Array
    size: jax.Array

    @classmethod
    def blank(cls, program: Program) -> Self:
        """Zeros of the right shapes, for an instance that needs no basis."""
        (m, n), dtype = program.A.shape, program.q.dtype
        shapes = (n, n), (m, n), (n, n), (_PASSES, n, n), (m,), ()
        return cls(*(jnp.zeros(shape, dtype) for shape in shapes))

    @classmethod
    def around(cls, program: Program, x: jax.Array, y: jax.Array) -> Self:
        """The basis that suits an equilibrated program near x and its multipliers."""
        P, A, digits, n = program.P, program.A, program.digits, len(x)
        size = power_of_two(_size(program, x))
        terms = jnp.where(program.equal, abs(A) @ jnp.abs(x) + jnp.abs(program.upper), 0)
        stiff, eye = jnp.where(terms > 0, 1 / terms, 0), jnp.eye(n, dtype=x.dtype)
        # Each variable's own size, or the move that the objective or an equality would notice.
        felt = jnp.abs(P.diagonal()) / size + A.squared().T @ stiff**2
        unit = power_of_two(jnp.abs(x) + lax.rsqrt(positive_or_one(felt)))
        weights = jnp.maximum(jnp.abs(y) / size, stiff / (_EQUALITY_ROUNDINGS * digits.eps))
        weights = jnp.concatenate([weights, jnp.full_like(x, digits.half)])

        def one_pass(matrices: Pair, _: None) -> tuple[Pair, jax.Array]:
            P, rows = matrices
            H = P + matmul(rows.T * weights[None], weights[:, None] * rows)
            d = 1 / power_of_two(jnp.sqrt(jnp.abs(jnp.diagonal(H))))
            factor = lapack.damped_factor(H * jnp.outer(d, d))[1].T
            P, rows = jnp.split(precise.matmul(jnp.vstack(matrices) * d[None], factor), [n])
            P = precise.matmul(factor.T, d[:, None] * P)
            return ((P + P.T) / 2, rows), d[:, None] * factor

        first = P.scaled(unit, unit).entries / size, jnp.vstack([A.entries * unit[None], eye])
        (whitened, rows), factors = lax.scan(one_pass, loop.varying(first), length=_PASSES)
        rows, T = jnp.split(rows, [len(y)])
        gain = 1 / power_of_two(jnp.linalg.norm(rows, axis=1))
        factors = factors.at[0].multiply(unit[:, None])
        return cls(whitened, gain[:, None] * rows, digits.eps * matmul(T.T, T), factors, gain, size)

    def program(self, slope: Double, bounds: Pair) -> Program:
        """The damped program in u, given the slope at u = 0 in the old basis."""

        # Two floats hold the slope, since T magnifies the rounding of one.
        def turned(slope: Double, T: jax.Array) -> tuple[Double, None]:
            return precise.double_matvec(T.T, slope.high).plus(matvec(T.T, slope.low)).tidy(), None

        slope, _ = lax.scan(turned, loop.varying(slope.tidy()), self.factors)
        system = DenseSystem.of(self.P + self.damping, self.A)
        return Program(system, slope.rounded() / self.size, *bounds)

    def move(self, u: jax.Array) -> jax.Array:
        """Tu."""
        return lax.scan(lambda u, T: (matvec(T, u), None), u, self.factors, reverse=True)[0]


class Result(NamedTuple):
    """What a round gives, in the units of the equilibrated program.

    Attributes:
        x: The point to certify, with its multipliers `y`.
        at: The iterate to go on from.
        P: The Hessian with which to bound the error of the round's own program.
        size: The unit of that error.
        cost: What rounding x adds to it.
        objective: The precise objective at x, after a round in a new basis.
    """

    x: jax.Array
    y: jax.Array
    at: Iterate
    P: Matrix
    size: jax.Array
    cost: jax.Array
    objective: jax.Array

    @classmethod
    def plain(cls, program: Program, x: jax.Array, y: jax.Array, at: Iterate) -> Self:
        """That of a round in the program's own basis."""
        zero = jnp.zeros_like(x[0])
        return cls(x, y, at, program.P, zero + 1, zero, zero)


def pose(program: Program, at: Iterate) -> tuple[Basis, Program, Iterate]:
    """The basis around an iterate, the program in it, and the iterate to start from there."""
    basis, minus_Ax = Basis.around(program, at.x, at.y), program.A.precisely(-at.x)
    lower, upper = (
        jnp.where(jnp.isinf(bound), bound, basis.gain * minus_Ax.plus(bound).rounded())
        for bound in (program.lower, program.upper)
    )
    local = basis.program(program.P.precisely(at.x).plus(program.q), (lower, upper))
    u, z = jnp.zeros_like(at.x), local.clip(jnp.zeros_like(at.y))
    return basis, local, multipliers.begin(u, z, at.y / (basis.gain * basis.size), jnp.ones_like(z))


def finish(
    program: Program,
    basis: Basis,
    local: Program,
    start: Iterate,
    end: Iterate,
    is_first: jax.Array,
) -> Result:
    """Bring the `end` of the steps in a basis back, to the best array that the dtype has there."""
    optimum = _objective(program, start.x) + basis.size * _objective(local, end.x)
    # The first basis was fitted to a point that may be far off, so its answer cannot pass.
    optimum = jnp.where(is_first, jnp.inf, optimum)
    x, y = start.x + basis.move(end.x), end.y * basis.gain * basis.size
    x, y = _refined(program, basis, x, y)
    answer, objective, cost = rounding.best(program, x, y, optimum)
    at = start._replace(x=x, z=program.clip(program.A @ x), y=y, solved=jnp.asarray(True))
    # A trace of the damping keeps the rounding in a null direction from passing for a slope.
    P = DenseMatrix(basis.P + program.digits.half * basis.damping)
    return Result(answer, y, at, P, basis.size, cost, objective)


def with_precise_sums(found: Certificate, options: Options) -> Certificate:
    """The certificate of a point whose sums were precise, so that its floors are no estimates."""
    assert found.excess is not None and found.point.x.ndim == 1
    # That floor allows for plain sums of n² terms.
    excess = found.excess._replace(floor=found.excess.floor / len(found.point.x) ** 2)
    if options.atol is not None:
        return found._replace(excess=excess)
    # An error within its floor passes at once, without waiting to stay there.
    errors = tuple(error._replace(atol=error.atol + error.floor) for error in found.errors)
    return found._replace(errors=errors, excess=excess)


def _objective(program: Program, x: jax.Array) -> jax.Array:
    return precise.matmul(program.P.precisely(x).plus(2 * program.q).rounded(), x) / 2


def _size(program: Program, x: jax.Array) -> jax.Array:
    """The objective's terms, plus one rounding of the cost of reaching a bound."""
    curvature = program.P.diagonal()
    reach = abs(program.A) @ jnp.where(curvature > 0, lax.rsqrt(curvature), 0)
    forced = largest(jnp.where(reach > 0, program.clip(0 * reach) / reach, 0)) ** 2
    terms = jnp.abs(dot(x, program.P @ x)) + jnp.abs(dot(program.q, x))
    return terms + program.digits.eps * forced


def _refined(program: Program, basis: Basis, x: jax.Array, y: jax.Array) -> Pair:
    """Cancel what is left of the dual residual, since it is judged in the user's own variables."""
    active, bound = program.equal | (y != 0), program.pressed(y)
    x, room = polish.pinned(program, active, bound, x), jnp.where(active, 0 * y, jnp.inf)
    held = basis.program(program.precise_stationarity(x, y), (-room, room))
    solve = held.system.factor(*polish.penalties(held, 0 * y))
    u, change = polish.step(held, 0 * x, 0 * y, 0 * y, solve)
    x = polish.pinned(program, active, bound, x + basis.move(u))
    moved = y + change * basis.gain * basis.size
    return x, jnp.where(program.equal | (jnp.sign(moved) == jnp.sign(y)), moved, 0)
