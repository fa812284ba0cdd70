"""The solution of a linear system with the least ℓ₁ norm."""

from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import inputs, loop
from jadmm.driver import Advance, Cases, Certificate, Error, Phase, Report, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg import lapack, precise, select, tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.base.scaling import column_norms
from jadmm.phases.admm import RELAXATION, Admm, SplitState
from jadmm.problems import embedding, shapes
from jadmm.problems.penalised import finish, solve, with_keywords
from jadmm.problems.penalised.basis import Basis, graded
from jadmm.problems.penalised.problem import Penalised
from jadmm.problems.penalised.terms import Point
from jadmm.problems.small_penalty import SmallPenalty
from jadmm.problems.splitting import MAX_ITER
from jadmm.prox.numerics import quotient, root, with_value
from jadmm.pytree import static
from jadmm.solution import Solution, Status

# ADMM's steps are cut into this many bursts, with a guess at the answer after each.
_GUESSES = 6
# A guess keeps the constraints that nearly bind this far inside their bound of 1.
_INSIDE = 0.9
# The pool for the instances that the active-set method leaves.
_STRAGGLERS = 4


class BasisPursuit(Penalised):
    """The dual problem, which has one unknown for each row: max ⟨target, x⟩ with |Qx| ≤ 1.

    Q = AᵀT is orthonormal. The multiplier y is the user's x, in units of `unit`.
    """

    Q: jax.Array
    target: jax.Array
    T: jax.Array
    A: jax.Array
    b: jax.Array
    unit: jax.Array
    basis: Basis
    least_terms: jax.Array  # For each row, the terms of an x that b would barely notice.
    shared: bool = static(default=False)  # Whether other instances have this matrix.

    matrices: ClassVar[int] = 1

    @classmethod
    def of(cls, *data: chex.ArrayTree, **_: object) -> Self:
        A, b = data
        basis, (fixed, wanted) = graded(A.T), lax.stop_gradient(data)
        T = basis.matrix()

        def carefully(_: jax.Array) -> jax.Array:
            return _projected(fixed, wanted, basis, jnp.zeros_like(fixed[0]))[1]

        target = loop.when(~basis.plain, carefully, rmatvec(T, wanted))
        unit = positive_or_one(jnp.mean(jnp.abs(target)))
        Q, target = with_value(matmul(A.T, T), basis.Q), with_value(rmatvec(T, b), target)
        return cls(Q, target / unit, T, A, b, unit, basis, _least_terms(fixed, wanted))

    def prepare(self, shared: int) -> Self:
        return self.replace(shared=shared > 0)

    def moduli(self, v: jax.Array) -> jax.Array:
        """For each entry, the modulus of the number that it is a part of."""
        return jnp.abs(v)

    def penalty(self, x: jax.Array) -> jax.Array:
        """‖x‖₁."""
        return jnp.sum(jnp.sign(x) * x)

    def faults(self) -> Cases:
        # The x of least norm solves the system if any does. Each row is judged at its own scale.
        x, rows = matvec(self.Q, self.target), column_norms(self.A.T)
        b = self.b / self.unit
        miss = tree.norm((matvec(self.A, x) - b) / rows)
        eps = jnp.finfo(b.dtype).eps
        allowed = eps**0.75 * (tree.norm(b / rows) + tree.norm(x) * len(b) ** 0.5)
        dependent = jnp.sum(self.basis.kept) < len(b)
        return ((dependent & (miss > allowed), Status.PRIMAL_INFEASIBLE),)

    def predict(self, x: jax.Array) -> jax.Array:
        return x

    def slope(self, prediction: jax.Array) -> jax.Array:
        return 0 * prediction - self.target

    def D(self, x: jax.Array) -> jax.Array:
        return matvec(self.Q, x)

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Where z is already ±1, no multiple of rho is added to v and then taken off again.
        above, below = v + rho * (z - 1), v + rho * (z + 1)
        y = jnp.where(above > 0, above, jnp.where(below < 0, below, 0))
        return jnp.where(y == 0, z + v / rho, jnp.sign(y)), y

    def free(self, state: SplitState) -> jax.Array:
        return state.y != 0

    def precondition(self, gradient: jax.Array, rho: jax.Array) -> jax.Array:
        return gradient / rho

    def start(self) -> jax.Array:
        return jnp.zeros_like(self.target)

    def opener(self, options: Options, budget: int) -> Phase:
        return _Guessing(self, options, budget // _GUESSES, budget)

    def finishes(self, options: Options) -> tuple[Phase, ...]:
        # As in the simplex method, a step may settle only one constraint for each unknown.
        return (finish.Newton(self, slow=2 * len(self.target)),)

    def phases(self, options: Options) -> tuple[Phase, ...]:
        phases = super().phases(options)
        if isinstance(self, ComplexPursuit) or options.rho is not None or loop.platform() != "cpu":
            return phases
        first, (admm, *newton) = SmallPenalty(self, options), phases
        if first.pace.capacity == len(self.target):  # Few instances are then left to ADMM.
            admm = admm.replace(pooling=loop.Pooling(cpu_width=_STRAGGLERS), is_fallback=True)
        return first, admm, *newton

    def sizes(self, state: SplitState) -> tuple[jax.Array, jax.Array]:
        return tree.norm(state.z), tree.norm(self.target)

    def units(self) -> SplitState:
        one = jnp.ones_like(self.unit)
        return SplitState(one, one, self.unit, one)

    def unscaled(self, primal: jax.Array, dual: jax.Array) -> tuple[jax.Array, jax.Array]:
        return primal, matvec(self.A, matvec(self.Q, dual)) * self.unit

    def evaluate(self, state: SplitState) -> tuple[Point, jax.Array]:
        x = state.y * self.unit
        objective = self.penalty(x)
        # The least move that makes x feasible adds at most this.
        repair = len(x) ** 0.5 * tree.norm(self.stationarity(state.x, state.y)) * self.unit
        return Point(state, x, objective), objective + repair

    def polished(self, point: Point, merit: jax.Array) -> tuple[Point, jax.Array]:
        """Mend the rows of Ax = b. An error that ‖x‖₁ cannot feel can be large on a long column."""
        margin = jnp.finfo(merit.dtype).eps ** 0.55

        def mend(x: jax.Array) -> jax.Array:
            mended = _projected(self.A, self.b, self.basis, x)[0]
            shares = quotient(jnp.abs(self.A * mended[None]), self._terms(mended)[:, None])
            return jnp.where((x == 0) & (jnp.max(shares, axis=0) < margin / len(x)), 0, mended)

        close = merit <= point.objective * (1 + 16 * margin)
        x = loop.when(close & (self._miss(point.x) > margin), mend, point.x)
        return Point(point.state, x, self.penalty(x)), merit

    def excess(self, point: Point, merit: jax.Array, stationarity: jax.Array) -> Error:
        u = point.state.x
        lower = (
            self.unit * tree.vdot(self.target, u) / jnp.maximum(jnp.max(self.moduli(self.D(u))), 1)
        )
        # Each row must hold to the same share of its terms as the objective does of its size.
        miss = self._miss(point.x) * positive_or_one(point.objective)
        return Error(jnp.maximum(point.objective - lower, miss), lower, 0)

    def amended(self, found: Certificate) -> Certificate:
        # The roles of the residuals swap on the way back from the dual problem.
        return found._replace(primal=found.dual, dual=found.primal)

    def outputs(self, state: SplitState) -> Report:
        x = state.y * self.unit
        return Report(x, x, -matvec(self.T, state.x), self.penalty(x))

    def _terms(self, x: jax.Array) -> jax.Array:
        return matvec(jnp.abs(self.A), self.moduli(x)) + self.moduli(self.b) + self.least_terms

    def _miss(self, x: jax.Array) -> jax.Array:
        """The largest error of a row of Ax = b, as a share of that row's terms."""
        return jnp.max(quotient(jnp.abs(matvec(self.A, x) - self.b), self._terms(x)))


class ComplexPursuit(BasisPursuit):
    """The same for pairs of entries, each of which Qx must keep within the unit disc."""

    def moduli(self, v: jax.Array) -> jax.Array:
        return root(_by_pairs(v * v))

    def penalty(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.moduli(x / self.unit)) * self.unit / 2

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        # This is |v/rho + z|² − 1, in which a z on the circle leaves nothing to cancel.
        v, outside = v / rho, _by_pairs(z * z) - 1
        outside = jnp.where(jnp.abs(outside) < 8 * jnp.finfo(z.dtype).eps, 0, outside)
        outside += _by_pairs(v * (v + 2 * z))
        size = jnp.where(outside > 0, self.moduli(z + v), 1)
        z = (z + v) / size
        return z, jnp.where(outside > 0, rho * outside / (size + 1) * z, 0)

    def free(self, state: SplitState) -> jax.Array:
        # Turning a number moves z, so none is free in both its parts.
        return jnp.zeros_like(state.y, bool)


def _by_pairs(v: jax.Array) -> jax.Array:
    pairs = v.reshape(-1, 2)
    return (pairs + pairs[:, ::-1]).ravel()


class _Guessing(Admm):
    """ADMM, which jumps to a sparse answer as soon as it has found a superset of its support."""

    problem: BasisPursuit

    def advance(self, state: SplitState, best: Point, turn: loop.Round) -> Advance:
        before, state = self.steps(state, turn)
        guess, optimal = _guess(self.problem, state)
        before, state = tree.where(optimal, (guess, guess), (before, state))
        return Advance(state, self.problem.certify(before, state))


def _guess(problem: BasisPursuit, state: SplitState) -> tuple[SplitState, jax.Array]:
    """The state that the likeliest m/2 columns give, and whether it is about optimal.

    Least squares on them gives y. Then x moves as little as makes Qx equal sign(y) on y's support.
    """
    (x, z, y, rho), Q, target, moduli = state, problem.Q, problem.target, problem.moduli
    (n, m), eps = Q.shape, jnp.finfo(Q.dtype).eps
    count = 2 * ((m + 2) // 4) if isinstance(problem, ComplexPursuit) else (m + 1) // 2

    def inside(z: jax.Array, y: jax.Array, bound: float) -> jax.Array:
        return jnp.where(moduli(y) == 0, z / jnp.maximum(moduli(z) / bound, 1), y / moduli(y))

    # A CPU has a quick top-k for float32 alone.
    _, likely = lax.top_k(moduli(y + rho * z).astype(jnp.float32), count)
    rows, size = select.take(Q, likely), tree.norm(target)
    factor = lapack.cholesky(matmul(rows, rows.T))
    fit = lapack.cholesky_solve(factor, matvec(rows, target))
    fit = jnp.where(moduli(fit) > eps**0.75 * size, fit, 0)
    image = matvec(rows, x)
    x += rmatvec(rows, lapack.cholesky_solve(factor, inside(image, fit, _INSIDE) - image))
    z, y = matvec(Q, x), select.spread(fit, likely, n)
    fits = tree.norm(rmatvec(rows, fit) - target) <= eps**0.5 * size
    optimal = fits & (jnp.max(moduli(z)) <= 1 + eps**0.5)
    return SplitState(x, inside(z, y, 1), y, rho), optimal


def _projected(A: jax.Array, b: jax.Array, basis: Basis, x: jax.Array) -> tuple[jax.Array, ...]:
    """The point nearest to x with Ax = b, by refinement from precise residuals, and its Qᵀx."""

    def refine(x: jax.Array) -> jax.Array:
        return x - matvec(basis.Q, basis.reduce(precise.matvec(A, x, -b)))

    x = loop.repeat(3, refine, x)
    return x, rmatvec(basis.Q, x)


def _least_terms(A: jax.Array, b: jax.Array) -> jax.Array:
    """A row with b = 0 and no term but noise in x could otherwise never be said to hold."""
    rows = positive_or_one(jnp.max(jnp.abs(A), axis=1))
    columns = positive_or_one(jnp.max(jnp.abs(A) / rows[:, None], axis=0))
    reach = matvec(jnp.abs(A), 1 / columns) * jnp.max(jnp.abs(b) / rows)
    return jnp.where(b == 0, jnp.finfo(b.dtype).eps ** 0.25 * reach, 0)


@with_keywords
def basis_pursuit(
    A: Any,
    b: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
    fallback: bool = True,
) -> Solution:
    """Minimise ‖x‖₁ subject to Ax = b.

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n), of any rank, real or complex.
        b: Shape (..., m), real or complex.

    Returns:
        A `Solution` in which `x` has shape (..., n) and exact zeros, and `z` is `x`. `dual` is the
        multiplier y of Ax − b, of shape (..., m), so −Aᴴy ∈ ∂‖x‖₁. A system with no solution gives
        ``PRIMAL_INFEASIBLE``.
    """
    options = inputs.options(
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        rho=rho,
        relaxation=relaxation,
        history=history,
        fallback=fallback,
    )
    data = shapes.system(A, b, complex_ok=True)
    kind = ComplexPursuit if embedding.is_needed(data) else BasisPursuit
    return solve(kind, data, options, warm_start)
