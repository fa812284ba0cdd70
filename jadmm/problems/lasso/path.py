"""The lasso's phase for instances that differ only in lam, which share one pass along the path."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm import loop
from jadmm.driver import Advance, Phase
from jadmm.inputs import Options
from jadmm.linalg import select
from jadmm.linalg.products import matvec
from jadmm.methods import homotopy
from jadmm.problems.lasso.certificate import certify
from jadmm.problems.lasso.pivots import largest_size
from jadmm.problems.lasso.scaled import Point, Scaled
from jadmm.problems.lasso.steps import BURST, Iterates

# Fewer values of lam than this are solved sooner one by one.
_LEAST_LEVELS = 16
# A step passes over the inverse on the support, so larger ones are left to ADMM.
_LARGEST_SUPPORT = 1024


def levels(lam: jax.Array, others: list[tuple[int, ...]]) -> jax.Array | None:
    """For each instance, every lam along an axis that the `others` batch shapes lack, if any."""
    for axis in range(-1, -np.ndim(lam) - 1, -1):
        shared = all(len(shape) < -axis or shape[axis] == 1 for shape in others)
        if shared and np.shape(lam)[axis] >= _LEAST_LEVELS:
            return lam[..., None].swapaxes(axis - 1, -1)
    return None


class Path(Phase):
    """One round, which reads an instance's point off the path and certifies it.

    The path does not depend on the instance's own lam, so `vmap` follows it once for all of them.
    """

    burst = budget = BURST

    def __init__(self, problem: Scaled, options: Options, levels: jax.Array):
        self.problem, self.options = problem, options
        self.levels = jnp.where(levels >= 0, levels / problem.unit, jnp.inf)

    def enter(self, state: Iterates, best: Point) -> homotopy.Points:
        quadratic, penalty = self._quadratic(), self.problem.penalty.replace(level=None)
        size = min(largest_size(*self.problem.columns.A.shape), _LARGEST_SUPPORT)
        found = loop.when(
            True,
            lambda _: homotopy.follow(quadratic, penalty, self.levels, size),
            homotopy.Points.blank(len(self.levels), size, self.levels.dtype),
            scratch=size * (size + len(quadratic.target)),
        )
        own = lax.argmax(self.levels == self.problem.penalty.level, 0, jnp.int32)
        return jax.tree.map(lambda rows: select.take(rows, own), found)

    def advance(self, state: homotopy.Points, best: Point, turn: loop.Round) -> Advance:
        problem = self.problem
        x = select.spread(state.values, state.places, len(problem.At_b))
        x = jnp.maximum(x, 0) if problem.penalty.positive else x
        fit = problem.fit(x, exact=True)
        return Advance(state, certify(problem, x, fit, self.options, state.flatness[0]))

    def leave(self, state: homotopy.Points, entered: Iterates) -> Iterates:
        return entered

    def _quadratic(self) -> homotopy.Factored:
        columns, gram = self.problem.columns, self.problem.columns.gram
        if gram is not None and len(gram) <= len(self.problem.b):
            return homotopy.Factored(
                self.problem.At_b,
                lambda j: select.take(gram, j),
                lambda v: v,
                lambda v, index, _: select.take(v, index),
            )
        return homotopy.Factored(
            self.problem.b, columns.column, columns.adjoint, lambda v, _, atoms: matvec(atoms, v)
        )
