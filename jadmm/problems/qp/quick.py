"""The quick rounds, which finish nearly every instance whose P is positive definite.

With P = LLᵀ, x is an affine function of y, and Ax moves by −BBᵀ·Δy for B = AL⁻ᵀ. The rows of B are
scaled to unit norm, so one rho suits every problem. A round takes ADMM steps on the rows alone to
guess which are active, solves for those rows' multipliers, and checks the result. It starts from
the residuals of the last point, so a second round also refines the first.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import select, tree
from jadmm.linalg.equilibrate import inverse_root
from jadmm.linalg.factor import cholesky, cholesky_solve
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.loop import record
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.problem import Problem, definite_factor
from jadmm.problems.qp.systems import Rows, triangular_inverse
from jadmm.solution import History, Status

# The last step of a round is its solve.
_BURST = 32
QUICK_STEPS = 8 * _BURST
_RHO = 8.0


class Progress(NamedTuple):
    """What the quick rounds hand on."""

    point: Point
    status: jax.Array
    iterations: jax.Array
    history: History | None


class _Factors(NamedTuple):
    """All that depends on P and A alone.

    Attributes:
        definite: Whether P is safely positive definite. If not, the rest means nothing.
        inverse: L⁻¹.
        scale: The factor on each row.
        B: The scaled AL⁻ᵀ.
        smoother: The factors of B(BᵀB + I/rho)⁻¹Bᵀ, which is one matrix unless B is tall. They
            serve only a guess, so they are in float32.
    """

    definite: jax.Array
    inverse: jax.Array
    scale: jax.Array
    B: jax.Array
    smoother: tuple[jax.Array, ...]

    @classmethod
    def of(cls, P: jax.Array, A: jax.Array) -> Self:
        m, n = A.shape
        factor, definite = definite_factor(P)
        inverse = triangular_inverse(factor)
        B = matmul(A, inverse.T)
        scale = inverse_root(jnp.sum(B * B, 1))
        B = B * scale[:, None]
        rough = B.astype(jnp.float32)
        gram = matmul(rough, rough.T) if m <= 2 * n else matmul(rough.T, rough)
        eye = jnp.eye(len(gram), dtype=gram.dtype)
        root = triangular_inverse(cholesky(eye + _RHO * gram))
        if m <= 2 * n:
            return cls(definite, inverse, scale, B, (eye - matmul(root.T, root),))
        half = _RHO**0.5 * matmul(rough, root.T)
        return cls(definite, inverse, scale, B, (half, half.T))


def quick_rounds(
    shared: bool, problem: Problem, options: Options, start: Progress, age: jax.Array
) -> Progress:
    """Run until the tolerance is met or the rounds are spent, `age` steps of them already."""
    m, n = problem.A.shape
    # A private matrix is factored inside the pool, where the factors stay in cache. Few instances
    # take a second round, so repeating that costs less than storing a batch of factors.
    common = _Factors.of(problem.P, problem.A) if shared else None

    def advance(last: Progress, turn: loop.Round) -> tuple[Progress, jax.Array]:
        factors = common or _Factors.of(problem.P, problem.A)
        x, y = _round(problem, options, factors, last.point.x, last.point.y, turn.steps - 1)
        point, verdict = certify(problem, x, y, options)
        status = record.first_status((verdict.met, Status.CONVERGED))
        history = record.record(last.history, point.entry(turn.iterations))
        sound = factors.definite & jnp.isfinite(point.primal + point.dual + point.gap)
        new = tree.where(sound, Progress(point, status, turn.iterations, history), last)
        return new, sound & ~verdict.met & (age + turn.iterations < QUICK_STEPS)

    running = record.is_running(start.status) & (age < QUICK_STEPS)
    running &= problem.has_ordered_bounds() & options.valid()
    return loop.run(
        advance,
        start,
        running & (True if common is None else common.definite),
        max_iter=jnp.minimum(options.max_iter, QUICK_STEPS),
        burst=_BURST,
        drain=False,
        scratch=min(m, n) * (n + 2 * min(m, n)) + (0 if shared else n * (n + m)),
    )[0]


def _round(
    problem: Problem, options: Options, factors: _Factors, x: jax.Array, y: jax.Array, steps: int
) -> tuple[jax.Array, jax.Array]:
    _, inverse, scale, B, smoother = factors
    residual = matvec(inverse, problem.times_P(x) + problem.q + rmatvec(problem.A, y))
    # Ax at the x that is stationary for y, and the bounds as seen from there.
    Ax, start = scale * matvec(problem.A, x) - matvec(B, residual), y / scale
    lower, upper = scale * problem.lower - Ax, scale * problem.upper - Ax

    guess = _guess(smoother, lower, upper, start, steps, options.relaxation)
    side = jnp.where(problem.equal, 0, jnp.sign(guess))
    active = problem.equal | (guess != 0)
    violation = -matvec(B, rmatvec(B, guess - start)) - jnp.where(guess > 0, upper, lower)
    violation = jnp.where(active, violation, 0)

    rows = Rows.of(active, B.shape[1])
    damping = problem.eps**0.75
    move = rows.spread(cholesky_solve(rows.factor(rows.take(B), damping), rows.take(violation)))
    move = jnp.where(side * (guess + move) < 0, -guess, move)
    # The move must raise the dual objective, and not be one that only the damping kept finite.
    bent = rmatvec(B, move)
    curvature = dot(bent, bent)
    helps = (dot(move, violation) > curvature / 2) & (curvature > damping * dot(move, move))
    end = jnp.where(helps, guess + move, guess)
    return x - rmatvec(inverse, residual + rmatvec(B, end - start)), end * scale


def _guess(
    smoother: tuple[jax.Array, ...],
    lower: jax.Array,
    upper: jax.Array,
    y: jax.Array,
    steps: int,
    relaxation: jax.Array,
) -> jax.Array:
    """The multipliers after some ADMM steps from y, in the variable w = z + (y' − y)/rho."""
    dtype = y.dtype
    lower, upper, u, relaxation = tree.cast((lower, upper, y / _RHO, relaxation), jnp.float32)

    def step(w: jax.Array) -> jax.Array:
        z = jnp.clip(w + u, lower, upper)
        Ax = 2 * z - w
        for matrix in smoother:
            Ax = rmatvec(matrix, Ax)
        return w + relaxation * (Ax - z)

    z = jnp.where(u > 0, upper, jnp.where(u < 0, lower, jnp.clip(0, lower, upper)))
    w = loop.repeat(steps, step, z) + u
    return (_RHO * (w - jnp.clip(w, lower, upper))).astype(dtype)
