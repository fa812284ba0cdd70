"""What the public functions of these problems share: their keywords, and the call of the driver."""

import functools
from collections.abc import Hashable

import chex

from jadmm import driver, inputs
from jadmm.method_base.keywords import with_common_keywords
from jadmm.methods.relaxed import SplitState
from jadmm.problems.penalised.problem import Penalised
from jadmm.solution import Solution

#: Adds the common keywords to a docstring.
with_keywords = functools.partial(
    with_common_keywords,
    atol="An instance has converged when its primal and dual residuals are each at most "
    "atol + rtol·(the size of their terms). `None` is their rounding floor.",
    rho="A fixed penalty, for the scaled data. `None` adapts it per instance, and lets Newton "
    "steps finish what ADMM leaves.",
    relaxation="Over-relaxation, in (0, 2).",
    history="Whether to record each check.",
)


def solve(
    kind: type[Penalised],
    data: dict[str, driver.Argument],
    options: inputs.Options,
    warm_start: chex.ArrayTree = None,
    **structure: Hashable,
) -> Solution:
    """`driver.solve`, with the warm start as the user gave it."""
    warm = inputs.warm_state(warm_start, SplitState)
    return driver.solve(kind, data, options, warm, **structure)
