"""Problems whose data are sets and a point. They solve one instance."""

from typing import Self

import chex
import jax.numpy as jnp

from jadmm import driver, inputs, prox
from jadmm.driver import Argument, Cases, Certificate
from jadmm.linalg import tree
from jadmm.phases.admm import SplitState
from jadmm.problems.splitting import SplitProblem
from jadmm.prox.function import Function, as_function
from jadmm.prox.matrix_free import FunctionLeastSquares
from jadmm.solution import Solution, Status

_NOT_SETS = (
    *(prox.L1, prox.L2Norm, prox.SquaredL2, prox.ElasticNet, prox.GroupL2, prox.Nuclear),
    *(prox.LeastSquares, prox.Quadratic, prox.Linear, prox.Huber, prox.Hinge, prox.Logistic),
    *(prox.NegLogDet, prox.MoreauEnvelope, prox.Smooth, prox.Pinball, FunctionLeastSquares),
)


class OverSets(SplitProblem):
    """Sets that are known only by their projections."""

    sets: list[Function]
    point: chex.ArrayTree

    @classmethod
    def of(cls, sets: list[Function], point: chex.ArrayTree) -> Self:  # type: ignore[override]
        for member in sets:
            member.check(point)
        return cls([member.prepare() for member in sets], point)

    def opening(self, state: SplitState, options: inputs.Options, warm: bool) -> Certificate:
        # The start need not be feasible, so its objective says nothing of it.
        opening = super().opening(state, options, warm)
        return opening._replace(merit=jnp.full_like(state.rho, jnp.inf))

    def faults(self) -> Cases:
        return ((~tree.every([member.valid() for member in self.sets]), Status.INVALID),)

    def project(self, i: int, v: chex.ArrayTree) -> chex.ArrayTree:
        """The point of set i that is nearest to v."""
        return self.sets[i].prox(v, jnp.ones((), tree.dtype(v)))


def solve_over_sets(
    kind: type[OverSets],
    sets: dict[str, Function],
    name: str,
    point: chex.ArrayTree,
    options: inputs.Options,
    warm_start: object,
) -> Solution:
    """Solve ``kind(sets, point)``. The keys of `sets` and `name` are the arguments' names."""
    arguments = {
        "sets": Argument([_as_set(*item) for item in sets.items()], None, infinite=True),
        name: Argument(inputs.point(name, point), None),
    }
    return driver.solve(kind, arguments, options, inputs.warm_state(warm_start, SplitState))


def _as_set(name: str, given: object) -> Function:
    member = as_function(name, given)
    # A wrapper or a projection of the user's own may be a set, so only the catalogue is refused.
    if isinstance(member, _NOT_SETS):
        raise TypeError(
            f"{name} must be a set, such as prox.Box or prox.L1Ball, not {type(member).__name__}. "
            "To minimise a function over a set, use jadmm.admm."
        )
    return member
