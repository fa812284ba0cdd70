"""The lasso's phases of exact solves on a working set, which do not care for its condition."""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch
from jadmm.inputs import Options
from jadmm.linalg import select
from jadmm.linalg.products import count
from jadmm.methods.pivoting import Descent, Tableau, descend
from jadmm.problems.lasso.certificate import certify
from jadmm.problems.lasso.columns import Columns
from jadmm.problems.lasso.scaled import Point, Scaled
from jadmm.problems.lasso.steps import BURST, Iterates

Pair = tuple[jax.Array, jax.Array]

# XLA does not vectorise shorter rows on CPU, so a smaller set would be no cheaper.
_LEAST_SET = 48


def largest_size(m: int, n: int) -> int:
    """The most columns that a working set takes: a solution needs at most m, a guess a few more."""
    return min(n, m + max(8, m // 4))


def sizes(columns: Columns) -> list[int]:
    """A ladder of working sets, from one whose solve costs about as much as a check."""
    m, n = columns.A.shape
    last = largest_size(m, n)
    check = m * n / 2 + 20 * n if columns.shared else 2 * m * n
    first = max(_LEAST_SET, 16 * round(check ** (1 / 3) / 16))
    growth = max(2, (last / first) ** (1 / 3))
    rungs = [16 * round(first * growth**k / 16) for k in range(3)]
    return [size for size in rungs if 4 * size <= 3 * last] + [last]


class Pivots(Phase):
    """Rounds that solve the lasso on `size` columns: the support, and those pulled hardest.

    Pivots that would sweep an eighth of the set count as a step, and a round as at least `BURST`.
    """

    burst = 4 * BURST
    settle, patience, idle_limit = 1, 2, 2

    def __init__(self, problem: Scaled, options: Options, size: int):
        self.problem, self.options, self.size = problem, options, size
        m, n = problem.columns.A.shape
        self.last, self.on_cpu = size >= largest_size(m, n), loop.platform() == "cpu"
        scratch = size * (size + (m if problem.columns.gram is None or not self.on_cpu else 0))
        # Solves wait for the slowest of those that run together, so they are few.
        width = max(1, min(32, 2**19 // scratch))
        self.pooling = loop.Pooling(
            rare=not self.on_cpu, cpu_width=width, scratch=scratch * (1 if self.on_cpu else 3)
        )

    def wanted(self, state: Iterates, best: Point) -> jax.Array:
        support = count(best.x != 0, best.x.dtype)
        # Only a ridge makes a solution's support larger than the last set.
        return self._has_room(support) | (self.last and self.problem.penalty.l2 is None)

    def enter(self, state: Iterates, best: Point) -> Pair:
        fits = count(best.x != 0, best.x.dtype) <= self.size
        x, y = self.problem.at(best)
        return jnp.where(fits, x, 0), jnp.where(fits, y, self.problem.At_b)

    def advance(self, state: Pair, best: Point, turn: loop.Round) -> Advance:
        problem, (x, y) = self.problem, state
        index = self._working_set(x, y)
        gram = problem.columns.block(index)
        if (l2 := problem.penalty.on(index).l2) is not None:
            gram += jnp.diag(l2)
        noise = problem.eps * jnp.sqrt(2 * best.objective)
        run = self._descend(Tableau(gram, jnp.diagonal(gram)), index, x, y, noise, turn)
        x = jnp.maximum(x + run.move, 0) if problem.penalty.positive else x + run.move
        fit = problem.fit(x, exact=True)
        # Without a penalty, the zeros of a non-negative fit have too little margin to spare.
        leverage = run.leverage if problem.penalty.positive else None
        if leverage is not None and index is not None:
            leverage = jnp.full_like(x, jnp.inf).at[index].set(leverage)
        found = certify(problem, x, fit, self.options, run.flatness, leverage)
        return Advance((x, fit.y), found, run.steps)

    def adapt(
        self, state: Pair, certificate: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[Pair, jax.Array]:
        return state, self._has_room(count(state[0] != 0, state[0].dtype))

    def leave(self, state: Pair, entered: Iterates) -> Iterates:
        return entered

    def _has_room(self, support: jax.Array) -> jax.Array:
        spare = 0 if self.size == len(self.problem.At_b) else 1 if self.last else self.size // 8
        return support <= self.size - spare

    def _working_set(self, x: jax.Array, y: jax.Array) -> jax.Array | None:
        if self.size == len(x):
            return None
        penalty = self.problem.penalty
        pull = jnp.maximum(y, y if penalty.positive else -y) - penalty.l1
        return lax.top_k(jnp.where(x != 0, jnp.inf, pull).astype(jnp.float32), self.size)[1]

    def _descend(
        self,
        tableau: Tableau,
        index: jax.Array | None,
        x: jax.Array,
        y: jax.Array,
        noise: jax.Array,
        turn: loop.Round,
    ) -> Descent:
        """Pivot on the working set, and return the move of every entry."""
        penalty, n = self.problem.penalty.on(index), len(x)
        if index is not None:
            x, y = select.take(x, index), select.take(y, index)
        rate = max(self.size // 8, 2)
        limit = jnp.where(turn.live, turn.steps * rate, 0)
        tolerance = noise + 4 * self.problem.eps * penalty.l1
        run = descend(tableau, penalty, x, y, tolerance, limit, 2 if self.on_cpu else 32)
        run = run._replace(steps=jnp.minimum(jnp.maximum(run.steps // rate, BURST), turn.steps))
        return run if index is None else run._replace(move=select.spread(run.move, index, n))
