"""Problems whose data are sets and a point. They solve one instance."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jadmm import inputs, loop, prox
from jadmm.linalg import tree
from jadmm.problems._split.problem import Cases, Problem, SplitState
from jadmm.problems._split.run import run
from jadmm.prox.function import Function, as_function
from jadmm.solution import Solution, Status

_NOT_SETS = (
    *(prox.L1, prox.L2Norm, prox.SquaredL2, prox.ElasticNet, prox.GroupL2, prox.Nuclear),
    *(prox.LeastSquares, prox.Quadratic, prox.Linear, prox.Huber, prox.Hinge, prox.Logistic),
    *(prox.NegLogDet, prox.MoreauEnvelope, prox.Smooth),
)


class OverSets(Problem):
    """Sets that are known only by their projections."""

    sets: list[Function]
    point: Any

    def faults(self) -> Cases:
        return ((~tree.every([member.valid() for member in self.sets]), Status.INVALID),)

    def project(self, i: int, v: Any) -> Any:
        """The point of set i that is nearest to v."""
        return self.sets[i].prox(v, jnp.ones((), tree.dtype(v)))


def solve_over_sets(
    kind: type[OverSets],
    sets: dict[str, Any],
    name: str,
    point: Any,
    options: inputs.Options,
    warm_start: Any,
) -> Solution:
    """Solve ``kind(sets, point)``. The keys of `sets` and `name` are the arguments' names."""
    members = [_as_set(*item) for item in sets.items()]
    point = inputs.point(name, point)
    warm = inputs.warm_state(warm_start, SplitState)
    convert = functools.partial(inputs.convert, dtype=inputs.working_dtype(point))
    return _solve(kind, members, point, jax.tree.map(convert, warm), options)


def _as_set(name: str, given: Any) -> Function:
    member = as_function(name, given)
    # A wrapper or a projection of the user's own may be a set, so only the catalogue is refused.
    if isinstance(member, _NOT_SETS):
        raise TypeError(
            f"{name} must be a set, such as prox.Box or prox.L1Ball, not {type(member).__name__}. "
            "To minimise a function over a set, use jadmm.admm."
        )
    return member


@functools.partial(jax.jit, static_argnums=0)
def _solve(
    kind: type[OverSets], sets: list[Function], point: Any, warm: Any, options: inputs.Options
) -> Solution:
    sets, point = loop.varying((tree.cast(sets, tree.dtype(point)), point))
    for member in sets:
        member.check(point)
    # A set may have infinite bounds.
    finite = [~jnp.isnan(leaf) for leaf in jax.tree.leaves(sets)], jax.tree.map(jnp.isfinite, point)
    with jax.default_matmul_precision("highest"):
        problem = kind([member.prepare() for member in sets], point)
        return run(problem, options, warm, tree.every(finite))
