"""The quick rounds, which finish nearly every instance whose P is positive definite.

With P = LLᵀ, x is an affine function of y, and Ax moves by −BBᵀ·Δy for B = AL⁻ᵀ. The rows of B are
scaled to unit norm, so one rho suits most problems. A round takes ADMM steps on the rows alone to
guess which are active, solves for those rows' multipliers, and checks the result. It starts from
the residuals of the last point, so a second round also refines the first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.inputs import Options
from jadmm.linalg import tree
from jadmm.linalg.equilibrate import inverse_root
from jadmm.linalg.factor import cholesky_solve
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.loop import record
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.problem import Problem, definite_factor, symmetric
from jadmm.problems.qp.systems import Rows, symmetric_cholesky, triangular_inverse
from jadmm.solution import History, Status

# The last step of a round is its solve.
_BURST = 48
QUICK_STEPS = 8 * _BURST
_FIRST_RHO, _LARGEST_RHO = 8.0, 1e4
# ADMM only guesses the active rows, which takes few digits.
_ROUGH = jnp.float32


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
        gram: BBᵀ, unless B is so tall that products with it are cheaper.
        spectrum: For shared matrices, B's left singular vectors and squared singular values.
    """

    definite: jax.Array
    inverse: jax.Array
    scale: jax.Array
    B: jax.Array
    gram: jax.Array | None
    spectrum: tuple[jax.Array, jax.Array] | None

    @classmethod
    def of(cls, P: jax.Array, A: jax.Array, shared: bool) -> Self:
        factor, definite = definite_factor(P)
        inverse = triangular_inverse(factor)
        B = matmul(A, inverse.T)
        scale = inverse_root(jnp.sum(B * B, 1))
        B, spectrum = B * scale[:, None], None
        if shared:
            U, values, _ = jnp.linalg.svd(jnp.where(jnp.isfinite(B), B, 0), full_matrices=False)
            spectrum = tree.cast((U, values**2), _ROUGH)
        gram = matmul(B, B.T) if len(B) <= 2 * len(P) else None
        return cls(definite, inverse, scale, B, gram, spectrum)

    def block(self, rows: Rows) -> jax.Array:
        """BBᵀ on some rows."""
        if self.gram is not None:
            return rows.block(self.gram)
        chosen = rows.take(self.B)
        return matmul(chosen, chosen.T)

    def smoother(self, rho: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The map B(BᵀB + I/rho)⁻¹Bᵀ, which is ADMM's update of Ax."""
        if self.spectrum is not None:
            U, values = self.spectrum
            gain = values / (values + 1 / rho)
            return lambda v: matvec(U, gain * rmatvec(U, v))
        B = self.B.astype(_ROUGH)
        gram = matmul(B.T, B) if self.gram is None else self.gram.astype(_ROUGH)
        eye = jnp.eye(len(gram), dtype=_ROUGH)
        root = triangular_inverse(symmetric_cholesky(eye + rho * gram))
        if self.gram is None:
            half = matmul(B, root.T)
            return lambda v: rho * matvec(half, rmatvec(half, v))
        inverse = matmul(root.T, root)
        return lambda v: v - matvec(inverse, v)


def quick_rounds(
    shared: bool, problem: Problem, options: Options, start: Progress, age: jax.Array
) -> Progress:
    """Run until the tolerance is met or the rounds are spent, `age` steps of them already."""
    m, n = problem.A.shape
    # A private matrix is factored inside the pool, where the factors stay in cache. Few instances
    # take a second round, so repeating that costs less than storing a batch of factors.
    common = _Factors.of(symmetric(problem.P), problem.A, shared) if shared else None

    def advance(state: tuple[Progress, jax.Array], turn: loop.Round) -> tuple[Any, jax.Array]:
        (last, rho), data = state, problem.symmetrised()
        factors = common or _Factors.of(data.P, data.A, shared)
        x, y, rho = _round(data, options, factors, last.point, rho, turn.steps - 1)
        point, verdict = certify(data, x, y, options)
        status = record.first_status((verdict.met, Status.CONVERGED))
        history = record.record(last.history, point.entry(turn.iterations))
        sound = factors.definite & jnp.isfinite(point.primal + point.dual + point.gap)
        new = tree.where(sound, Progress(point, status, turn.iterations, history), last)
        return (new, rho), sound & ~verdict.met & (age + turn.iterations < QUICK_STEPS)

    running = record.is_running(start.status) & (age < QUICK_STEPS)
    running &= problem.has_ordered_bounds() & options.valid()
    (end, _), _ = loop.run(
        advance,
        (start, jnp.asarray(_FIRST_RHO, _ROUGH)),
        running & (True if common is None else common.definite),
        max_iter=jnp.minimum(options.max_iter, QUICK_STEPS),
        burst=_BURST,
        drain=False,
        scratch=min(m, n) * (n + 2 * min(m, n)) + (0 if shared else n * (n + m)),
    )
    return end


def _round(
    problem: Problem, options: Options, factors: _Factors, last: Point, rho: jax.Array, steps: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next x, y and rho."""
    x, y, inverse, scale, B = last.x, last.y, factors.inverse, factors.scale, factors.B
    # When bounds have moved, a warm y can be worse than none. The dual objective tells.
    Ax, gradient = matvec(problem.A, x), rmatvec(problem.P, x) + problem.q
    slope, residual = matvec(inverse, gradient), matvec(inverse, gradient + rmatvec(problem.A, y))
    kept = dot(residual, residual) + 2 * dot(y, problem.bound(y) - Ax) < dot(slope, slope)
    start, residual = jnp.where(kept, y / scale, 0), jnp.where(kept, residual, slope)
    # Ax at the x that is stationary for that y, and the bounds as seen from there.
    Ax = scale * Ax - matvec(B, residual)
    lower, upper = scale * problem.lower - Ax, scale * problem.upper - Ax

    guess = _guess(factors.smoother(rho), (lower, upper), start, rho, options.relaxation, steps)
    side = jnp.where(problem.equal, 0, jnp.sign(guess))
    active = problem.equal | (guess != 0)
    violation = -matvec(B, rmatvec(B, guess - start)) - jnp.where(guess > 0, upper, lower)
    violation = jnp.where(active, violation, 0)

    rows = Rows.of(active, B.shape[1])
    damping = problem.eps**0.75
    move = rows.spread(
        cholesky_solve(rows.factor(factors.block(rows), damping), rows.take(violation))
    )
    move = jnp.where(side * (guess + move) < 0, -guess, move)
    # The move must raise the dual objective, and not be one that only the damping kept finite.
    bent = rmatvec(B, move)
    curvature = dot(bent, bent)
    helps = (dot(move, violation) > curvature / 2) & (curvature > damping * dot(move, move))
    end = jnp.where(helps, guess + move, guess)
    bent = rmatvec(B, end - start)
    # The flatter the dual objective is along the round's move, the larger the rho that suits it.
    flatness = jnp.sqrt(dot(end - start, end - start) / dot(bent, bent)).astype(_ROUGH)
    wanted = jnp.where(flatness > 0, jnp.minimum(_FIRST_RHO * flatness, _LARGEST_RHO), rho)
    rho = jnp.clip(wanted, rho / 2, 8 * rho)
    return x - rmatvec(inverse, residual + bent), end * scale, rho


def _guess(
    smoother: Callable[[jax.Array], jax.Array],
    bounds: tuple[jax.Array, jax.Array],
    y: jax.Array,
    rho: jax.Array,
    relaxation: jax.Array,
    steps: Any,
) -> jax.Array:
    """The multipliers y' after some ADMM steps from y, in the variable w = z + (y' − y)/rho."""
    (lower, upper), u, relaxation = tree.cast((bounds, y / rho, relaxation), _ROUGH)

    def step(w: jax.Array) -> jax.Array:
        z = jnp.clip(w + u, lower, upper)
        return w + relaxation * (smoother(2 * z - w) - z)

    w = loop.repeat(steps, step, jnp.clip(0, lower, upper)) + u
    return (rho * (w - jnp.clip(w, lower, upper))).astype(y.dtype)
