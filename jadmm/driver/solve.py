"""The driver's entry: from checked arguments to a `Solution`."""

from collections.abc import Hashable
from typing import NamedTuple

import chex
import jax
import numpy as np

from jadmm import inputs, target
from jadmm.driver import eager, program
from jadmm.driver.problem import Problem
from jadmm.linalg import tree
from jadmm.loop import mesh
from jadmm.solution import Solution


class Argument(NamedTuple):
    """One of a problem's data.

    Attributes:
        value: An array, or ``None``.
        ndim: The number of axes of one instance. Any before them broadcast. If it is ``None``,
            `value` may be any pytree, and is one instance's.
        infinite: Whether it may be infinite, as a penalty or a bound may. It then has no say in
            the dtype.
        screened: Whether the driver looks for NaN in it. If not, the problem's `faults` must.
        indices: Whether it holds integers, which keep their dtype.
    """

    value: chex.ArrayTree
    ndim: int | None
    infinite: bool = False
    screened: bool = True
    indices: bool = False

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of its leading axes."""
        return () if self.ndim is None else np.shape(self.value)[: np.ndim(self.value) - self.ndim]


def solve(
    kind: type[Problem],
    arguments: dict[str, Argument],
    options: inputs.Options,
    warm: chex.ArrayTree,
    **structure: Hashable,
) -> Solution:
    """Solve ``kind.of(*values, **structure)`` over the arguments' leading axes.

    Args:
        kind: The problem.
        arguments: Its data, by the names that the user knows. Put matrices first.
        options: The common keywords.
        warm: A state from `inputs.warm_state`, or ``None``.
        **structure: What else selects the code to compile.
    """
    dtype = inputs.working_dtype([a.value for a in arguments.values() if not a.infinite])
    target.check_dtype(dtype)
    data = [
        a.value
        if a.ndim is None or a.value is None or a.indices
        else inputs.convert(a.value, dtype)
        for a in arguments.values()
    ]
    warm = jax.tree.map(lambda a: inputs.convert(a, dtype) if tree.is_float(a) else a, warm)
    roles = tuple(program.Role(name, *argument[1:4]) for name, argument in arguments.items())
    plan = program.Plan(kind, roles, tuple(structure.items()), dtype)
    on_mesh = mesh.explicit_mesh((data, warm, options))
    if not on_mesh and eager.applies(plan, (data, warm, options)):
        return eager.solve(plan, data, warm, options).unpacked()
    run = program.on_mesh if on_mesh else program.whole
    return run(plan, *tree.snapshot((data, warm)), options).unpacked()
