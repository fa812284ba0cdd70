"""Peaceman-Rachford with Halpern's anchor and restarts, which needs only products with P and A.

It minimises ½·weight·xᵀPx + qᵀx over a box, subject to Ax in a convex set. The step is that of
HPR-QP (Chen, Sun, Yuan, Zhang and Zhao 2025), which for P = 0 is that of HPR-LP: the splitting runs
on the dual, and is linearised by ‖A‖² and ‖P‖. With T for that step, k steps after a restart,

    u ← anchor/(k + 2) + (k + 1)/(k + 2)·(2·T(u) − u).

A restart moves the anchor to T(u), and sets sigma anew.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from jadmm import loop
from jadmm.driver import positive_or_one
from jadmm.linalg import tree
from jadmm.linalg.equilibrate import pock_chambolle, ruiz
from jadmm.linalg.matrices import Matrix
from jadmm.linalg.power import largest_eigenvalue
from jadmm.linalg.products import dot
from jadmm.linalg.sparse.matrix import SparseMatrix
from jadmm.linalg.systems import Pair
from jadmm.linalg.tolerances import Digits
from jadmm.transforms.batching import side_by_side

# A restart is considered after each burst of this many steps.
_BURST = 40
#: The steps between certificates, each of which costs about as much as ten steps.
STEPS = 4 * _BURST
#: The checks for which the bound on the objective may lag behind residuals that pass. Each digit
#: can take tens of thousands of steps.
PATIENCE = 400
# Restart once the error has fallen to the first share, or to the second and has then risen.
_SUFFICIENT, _NECESSARY = 0.2, 0.8
# Restart in any case once this share of all the steps has been taken from one anchor.
_LONG = 0.36
# A restart moves sigma this share of the way to its best value, on a logarithmic scale.
_BOLDNESS = 0.5
# Sigma leans by this power of the ratio of the two residuals, up to a limit.
_LEAN, _MOST_LEAN = 0.25, 4.0
# Too small a norm would make the steps diverge, and power iteration approaches from below.
_MARGIN = 1.1
# The scaling keeps both norms below 1, but for rounding.
_GREATEST_NORM = 1.001
#: On a CPU, a product reads each entry once for this many instances. XLA vectorises fewer badly.
POOLING = loop.Pooling(cpu_width=16)


class Matrices(NamedTuple):
    """P, or ``None``, and A, equilibrated, with upper estimates of ‖P‖ and ‖A‖²."""

    P: Matrix | None
    A: Matrix
    P_norm: jax.Array
    A_norm: jax.Array

    @classmethod
    def of(
        cls, P: Matrix | None, A: Matrix, tied: Callable = lambda sizes: sizes
    ) -> tuple[Self, jax.Array, jax.Array]:
        """The matrices in the variables x/d, with their rows multiplied by e. Then d and e."""
        d, e = pock_chambolle(P, A, *ruiz(P, A, tied=tied), tied)
        P, A = P and P.scaled(d, d), A.scaled(e, d)

        def norm(apply: Callable[[jax.Array], jax.Array]) -> jax.Array:
            estimate = positive_or_one(largest_eigenvalue(apply, d))
            return jnp.minimum(_MARGIN * estimate, _GREATEST_NORM)

        P_norm = jnp.zeros((), d.dtype) if P is None else norm(lambda x: P @ x)
        return cls(P, A, P_norm, norm(lambda x: A.T @ (A @ x))), d, e


class Terms(NamedTuple):
    """The rest of the program.

    Attributes:
        box: The least and the greatest x, if there are any.
        split: Maps (y, Ax, rho) to the z in the set and the y⁺ that presses on it there, with
            y + rho·Ax = y⁺ + rho·z. Its vectors may have a batch on their later axes.
    """

    weight: jax.Array
    q: jax.Array
    box: Pair | None
    split: Partial

    def feasibility_if(self, is_asked: jax.Array) -> Self:
        """With no objective if that `is_asked`, so that any feasible point is a solution."""
        weight, q = (jnp.where(is_asked, 0, part) for part in (self.weight, self.q))
        return self._replace(weight=weight, q=q)


class Iterate(NamedTuple):
    """The u of the method.

    Attributes:
        y: The rows' multipliers.
        pull: Aᵀy.
        w: The dual's own copy of x, at which P is applied.
    """

    x: jax.Array
    y: jax.Array
    pull: jax.Array
    w: jax.Array | None


class Run(NamedTuple):
    """An instance's place in the method.

    Attributes:
        sigma: The step in x. That in y is 1/(sigma·‖A‖²).
        lean: The factor by which a restart raises sigma, for the sake of the dual residual.
        age: The steps since the last restart.
        spent: Those since the start.
        first_error: ‖T(u) − u‖ at the anchor, in the norm in which T is firmly nonexpansive.
        last_error: The same at the end of the last burst.
    """

    at: Iterate
    anchor: Iterate
    sigma: jax.Array
    lean: jax.Array
    age: jax.Array
    spent: jax.Array
    first_error: jax.Array
    last_error: jax.Array

    @classmethod
    def start(cls, matrices: Matrices, x: jax.Array, y: jax.Array, sigma: jax.Array) -> Self:
        w = None if matrices.P is None else x
        return cls.at_iterate(Iterate(x, y, matrices.A.T @ y, w), sigma)

    @classmethod
    def at_iterate(cls, at: Iterate, sigma: jax.Array) -> Self:
        unknown = jnp.full_like(sigma, jnp.inf)
        zero = jnp.int32(0)
        return cls(at, at, sigma, jnp.ones_like(sigma), zero, zero, unknown, unknown)

    def leaning(self, primal: jax.Array, dual: jax.Array) -> Self:
        """Favour whichever residual is further from its goal. Each is given as a multiple of that.

        The method's own norm knows nothing of the user's units, in which they are judged.
        """
        lean = positive_or_one(dual / primal) ** _LEAN
        return self._replace(lean=jnp.clip(lean, 1 / _MOST_LEAN, _MOST_LEAN))


class Result(NamedTuple):
    """The last T(u), with its z, and its move, which tends to a ray if there is no solution.

    It `is_steady` if that move is hardly shorter than it was at the anchor, as a ray's would be.
    """

    at: Iterate
    z: jax.Array
    move: Iterate
    is_steady: jax.Array


def first_sigma(q: jax.Array, bounds: jax.Array) -> jax.Array:
    """A guess at ‖x‖/‖y‖, from the costs and the rows' finite bounds."""
    return positive_or_one(jnp.sqrt(dot(bounds, bounds) / dot(q, q)))


def step(
    matrices: Matrices, terms: Terms, sigma: jax.Array, u: Iterate
) -> tuple[Iterate, jax.Array]:
    """T(u), and its z."""
    P, A, P_norm, A_norm = matrices
    gradient = terms.q + u.pull
    if P is not None:
        assert u.w is not None
        Pw = terms.weight * (P @ u.w)
        gradient += Pw
    x = u.x - sigma * gradient
    x = x if terms.box is None else jnp.clip(x, *terms.box)
    reflected = 2 * x - u.x

    # One symmetric Gauss-Seidel sweep over the dual: w, then y, then w again.
    if P is not None:
        assert u.w is not None
        inertia = sigma * terms.weight * P_norm
        w = (inertia * u.w + reflected) / (1 + inertia)
        reflected += sigma * (Pw - terms.weight * (P @ w))
    z, y = terms.split(u.y, A @ reflected, 1 / (sigma * A_norm))
    pull = A.T @ y
    if P is None:
        return Iterate(x, y, pull, None), z
    return Iterate(x, y, pull, w - sigma / (1 + inertia) * (pull - u.pull)), z


def _anchored(u: Iterate, stepped: Iterate, anchor: Iterate, age: jax.Array) -> Iterate:
    share = 1 / (age.astype(u.x.dtype) + 2)
    return jax.tree.map(lambda u, T, a: share * a + (1 - share) * (2 * T - u), u, stepped, anchor)


def _repeat(matrices: Matrices, terms: Terms, run: Run, steps: jax.Array) -> Run:
    """Take up to a burst's inner steps, in a loop whose static length spares a GPU from waiting."""

    def repeated(matrices: Matrices, given: tuple, u: Iterate) -> Iterate:
        terms, anchor, sigma, age, steps = given

        def one(u: Iterate, k: jax.Array) -> tuple[Iterate, None]:
            moved = _anchored(u, step(matrices, terms, sigma, u)[0], anchor, age + k)
            return tree.where(k < steps, moved, u), None

        return lax.scan(one, loop.varying(u), jnp.arange(_BURST - 2, dtype=jnp.int32))[0]

    # With an axis of length one, a number broadcasts against a vector whatever batch follows.
    scalars = run.sigma[None], run.age[None], steps[None]
    given = terms._replace(weight=terms.weight[None]), run.anchor, *scalars
    if all(isinstance(matrix, SparseMatrix | None) for matrix in matrices[:2]):
        at = side_by_side(repeated, matrices, given, run.at)
    else:
        at = repeated(matrices, given, run.at)
    return run._replace(at=at, age=run.age + steps)


def _measures(
    matrices: Matrices, weight: jax.Array, sigma: jax.Array, move: Iterate
) -> tuple[jax.Array, jax.Array]:
    """The length of a move in the method's norm, and the sigma at which that would be least.

    Its square is primal/sigma − 2·coupling + sigma·dual.
    """
    P, _, P_norm, A_norm = matrices
    primal, coupling = dot(move.x, move.x), dot(move.x, move.pull)
    dual = A_norm * dot(move.y, move.y)
    if P is not None:
        assert move.w is not None
        Pw, norm = weight * (P @ move.w), weight * P_norm
        coupling += dot(move.x, Pw)
        dual += dot(Pw, norm * move.w + 2 * move.pull)
        dual += sigma / (1 + sigma * norm) * weight * dot(move.pull, P @ move.pull)
    square = primal / sigma - 2 * coupling + sigma * dual
    return jnp.sqrt(jnp.abs(square)), jnp.sqrt(primal / dual)


def _burst(
    matrices: Matrices, terms: Terms, adapts: bool, run: Run, steps: jax.Array
) -> tuple[Run, Result]:
    """Take some steps, of which the first and last are measured, and restart if it is time."""

    def measured(run: Run) -> tuple[Run, Result, jax.Array]:
        at, z = step(matrices, terms, run.sigma, run.at)
        move = tree.sub(at, run.at)
        error, _ = _measures(matrices, terms.weight, run.sigma, move)
        first_error = jnp.where(run.age == 0, error, run.first_error)
        moved = _anchored(run.at, at, run.anchor, run.age)
        run = run._replace(at=moved, age=run.age + 1, first_error=first_error)
        # Once u has run far off, one move is mostly rounding, and only their sum shows the ray.
        digits = Digits.of(error.dtype)
        is_blurred = digits.eps * tree.norm(at) > digits.solved * tree.norm(move)
        ray = tree.where(is_blurred, tree.sub(at, run.anchor), move)
        return run, Result(at, z, ray, error > _NECESSARY * first_error), error

    run = tree.where(steps > 1, measured(run)[0], run)
    run = _repeat(matrices, terms, run, jnp.maximum(steps - 2, 0))
    run, result, error = measured(run._replace(spent=run.spent + steps))

    restarts = (
        (error <= _SUFFICIENT * run.first_error)
        | (~result.is_steady & (error > run.last_error))
        | (run.age >= _LONG * run.spent)
    )
    sigma = run.sigma
    if adapts:
        _, best = _measures(matrices, terms.weight, sigma, tree.sub(result.at, run.anchor))
        faint = Digits.of(sigma.dtype).faint
        sigma = jnp.clip(
            sigma * positive_or_one(run.lean * best / sigma) ** _BOLDNESS, faint, 1 / faint
        )
    restarted = Run.at_iterate(result.at, sigma)._replace(lean=run.lean, spent=run.spent)
    return tree.where(restarts, restarted, run._replace(last_error=error)), result


def advance(
    matrices: Matrices, terms: Terms, run: Run, steps: jax.Array, adapts: bool
) -> tuple[Run, Result]:
    """Take from 1 to `STEPS` steps. Sigma stays as it is unless it `adapts`."""

    def burst(last: tuple[Run, Result], done: jax.Array) -> tuple[tuple[Run, Result], None]:
        own = jnp.clip(steps - done, 0, _BURST).astype(jnp.int32)
        return tree.where(own > 0, _burst(matrices, terms, adapts, last[0], own), last), None

    blank = Result(run.at, run.at.y, run.at, jnp.asarray(False))
    starts = jnp.arange(0, STEPS, _BURST, dtype=jnp.int32)
    return lax.scan(burst, loop.varying((run, blank)), starts)[0]


def doubt(point: Pair, stationarity: jax.Array, violation: jax.Array) -> jax.Array:
    """How far the residuals can put the objective from the optimum, in equilibrated units.

    By duality it is a bound if the optimal x and y are no further from the point than zero is.
    """
    x, y = point
    return tree.norm(x) * tree.norm(stationarity) + tree.norm(y) * tree.norm(violation)
