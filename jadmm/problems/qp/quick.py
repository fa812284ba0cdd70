"""The quick rounds, which finish nearly every instance whose P is positive definite.

With P = LLᵀ, x is an affine function of y, and Ax moves by −BBᵀ·Δy for B = AL⁻ᵀ. The rows of B are
scaled to unit norm, so one rho suits most problems. A round takes ADMM steps on the rows alone to
guess which are active, solves for those rows' multipliers, and checks the result. It starts from
the residuals of the last point, so a second round also refines the first.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import lapack, tree
from jadmm.linalg.equilibrate import inverse_root
from jadmm.linalg.products import dot, matmul, matvec, rmatvec
from jadmm.methods import relaxed
from jadmm.problems.qp import excess
from jadmm.problems.qp.certificate import Point, bounded, certify
from jadmm.problems.qp.data import Data, definite_inverse
from jadmm.problems.qp.state import ADMM_AGE, QPState
from jadmm.problems.qp.systems import Rows, symmetric_cholesky, triangular_inverse

_FIRST_RHO, _LARGEST_RHO = 8.0, 1e4
# ADMM only guesses the active rows, which takes few digits.
_ROUGH = jnp.float32


class Factors(NamedTuple):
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
        definite, inverse = definite_inverse(P)
        B = matmul(A, inverse.T)
        scale = inverse_root(jnp.sum(B * B, 1))
        B, spectrum = B * scale[:, None], None
        if shared:
            U, values, _ = lapack.svd(jnp.where(jnp.isfinite(B), B, 0))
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


class _Run(NamedTuple):
    x: jax.Array
    z: jax.Array
    y: jax.Array
    rho: jax.Array
    age: jax.Array


class Quick(Phase):
    """The rounds, with the factors of shared matrices in `common`.

    A private matrix is factored inside the pool, where the factors stay in cache. Few instances
    take a second round, so repeating that costs less than storing a batch of factors.
    """

    burst = 48

    def __init__(self, data: Data, options: Options, common: Factors | None):
        m, n = data.A.shape
        self.data, self.options, self.common = data, options, common
        scratch = min(m, n) * (n + 2 * min(m, n)) + (0 if common else n * (n + m))
        self.pooling = loop.Pooling(scratch=scratch)

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        definite = self.common.definite if self.common else True
        return definite & (state.age < ADMM_AGE) & ~best.close

    def enter(self, state: QPState, best: Point) -> _Run:
        return _Run(*state[:3], jnp.asarray(_FIRST_RHO, _ROUGH), state.age)

    def advance(self, last: _Run, best: Point, turn: loop.Round) -> Advance:
        data = self.data.symmetrised()
        factors = self.common or Factors.of(data.P, data.A, shared=False)
        # The last step of a round is its solve.
        guessing = turn._replace(steps=turn.steps - 1, burst=turn.burst - 1)
        x, y, rho = _round(data, self.options, factors, last, guessing)
        found = certify(data, x, y, best.ceiling, self.options)
        sound = factors.definite & jnp.isfinite(found.primal + found.dual + found.point.objective)
        run = _Run(x, found.point.z, y, rho, jnp.minimum(last.age + turn.steps, ADMM_AGE))
        error = jnp.where(sound, excess.by_inverse(found, data.P, factors.inverse), jnp.inf)
        found = bounded(found, error, found.point.objective)
        # A merit of NaN ends the phase, and keeps the point from being returned.
        found = found._replace(merit=jnp.where(sound, found.rank, jnp.nan))
        return Advance(tree.where(sound, run, last), found, jnp.where(sound, turn.steps, 0))

    def adapt(
        self, run: _Run, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Run, jax.Array]:
        # More rounds will not help a point that is close if the factor cannot vouch for it.
        assert found.excess is not None
        return run, (run.age < ADMM_AGE) & ~(found.point.close & (found.excess.value == jnp.inf))

    def leave(self, run: _Run, entered: QPState) -> QPState:
        return entered._replace(x=run.x, z=run.z, y=run.y, age=run.age)


def _round(
    data: Data, options: Options, factors: Factors, last: _Run, turn: loop.Round
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next x, y and rho."""
    x, _, y, rho, _ = last
    inverse, scale, B = factors.inverse, factors.scale, factors.B
    # When bounds have moved, a warm y can be worse than none. The dual objective tells.
    Ax, gradient = matvec(data.A, x), rmatvec(data.P, x) + data.q
    slope, residual = matvec(inverse, gradient), matvec(inverse, gradient + rmatvec(data.A, y))
    kept = dot(residual, residual) + 2 * dot(y, data.bound(y) - Ax) < dot(slope, slope)
    start, residual = jnp.where(kept, y / scale, 0), jnp.where(kept, residual, slope)
    # Ax at the x that is stationary for that y, and the bounds as seen from there.
    Ax = scale * Ax - matvec(B, residual)
    lower, upper = scale * data.lower - Ax, scale * data.upper - Ax

    guess = _guess(factors.smoother(rho), (lower, upper), start, rho, options.relaxation, turn)
    side = jnp.where(data.equal, 0, jnp.sign(guess))
    active = data.equal | (guess != 0)
    violation = -matvec(B, rmatvec(B, guess - start)) - jnp.where(guess > 0, upper, lower)
    violation = jnp.where(active, violation, 0)

    rows = Rows.of(active, B.shape[1])
    damping = data.eps**0.75
    move = rows.spread(
        lapack.cholesky_solve(rows.factor(factors.block(rows), damping), rows.take(violation))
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
    turn: loop.Round,
) -> jax.Array:
    """The multipliers y' after some ADMM steps from y, in the variable w = z + (y' − y)/rho."""
    (lower, upper), u, relaxation = tree.cast((bounds, y / rho, relaxation), _ROUGH)

    def step(w: jax.Array) -> jax.Array:
        return relaxed.condensed_step(
            smoother, lambda w: jnp.clip(w + u, lower, upper), w, relaxation
        )

    w = turn.repeat(step, jnp.clip(0, lower, upper)) + u
    return (rho * (w - jnp.clip(w, lower, upper))).astype(y.dtype)
