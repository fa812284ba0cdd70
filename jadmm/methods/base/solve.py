"""Any `Method` as a problem of one phase, for the driver to solve."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jadmm import driver, inputs
from jadmm.driver import Argument, Certificate, Equation, Report
from jadmm.linalg import tree
from jadmm.methods.base.anderson import MEMORY, Anderson, without_memory
from jadmm.methods.base.excess import choose
from jadmm.methods.base.method import Method
from jadmm.methods.base.steps import Steps, first_value
from jadmm.methods.base.units import converted, in_even_units
from jadmm.pytree import as_leaf
from jadmm.solution import Solution, Status

MAX_ITER = 10_000


def solve(
    kind: type[Method],
    arguments: dict[str, Any],
    x0: Any,
    options: inputs.Options,
    warm_start: Any,
    anderson: Any = 0,
) -> Solution:
    """Solve one instance with ``kind(**arguments)``, compiled once for each structure and shape."""
    x0 = inputs.point("x0", x0)
    leaves, structure = jax.tree.flatten({name: as_leaf(arg) for name, arg in arguments.items()})
    arrays = [leaf if _is_numeric(leaf) else None for leaf in leaves]
    rest = tuple(None if _is_numeric(leaf) else _Keyed(leaf) for leaf in leaves)
    memory = None if anderson is None else Anderson.memory_from(anderson)
    warm = warm_start.state if isinstance(warm_start, Solution) else warm_start
    if (warm := inputs.warm_state(without_memory(warm), kind.State)) is not None:
        warm = warm._replace(**dict.fromkeys(kind.derived))
    data = {"x0": Argument(x0, None, screened=False), "arrays": Argument(arrays, None, True)}
    # A fixed rho and an absolute tolerance are in the user's units.
    rescale = vars(kind).get("rescales", False) and options.rho is None and options.atol is None
    recipe: Any = kind, memory, structure, rest, rescale
    return driver.solve(MethodProblem, data, options, warm, recipe=recipe)


def _is_numeric(leaf: object) -> bool:
    numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
    return numeric and not isinstance(leaf, bool)


class _Keyed:
    """A static argument that need not be hashable."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Keyed):
            return False
        # An object with a prox may be changed between calls, so it never matches a compiled one.
        return not hasattr(self.value, "prox") and self.value is other.value


class MethodProblem(driver.Problem):
    """A method and its start, for x/scales. A point is a state, less any memory of Anderson's."""

    method: Method
    x0: chex.ArrayTree
    scales: jax.Array | None
    cold: chex.ArrayTree = None
    curved: Any = None

    def __post_init__(self) -> None:
        pass

    @classmethod
    def of(cls, x0: chex.ArrayTree, arrays: list, recipe: Any) -> "MethodProblem":  # type: ignore[override]
        kind, memory, structure, rest, rescale = recipe
        leaves = [a if kept is None else kept.value for a, kept in zip(arrays, rest, strict=True)]
        arguments, scales = structure.unflatten(leaves), None
        if rescale:
            arguments, scales = in_even_units(arguments, x0)
        method = kind(**arguments)
        if memory or (memory is None and method.wants_anderson()):
            method = Anderson(method, memory or MEMORY)
        return cls(method, x0 if scales is None else x0 / scales, scales)

    def prepare(self, shared: int) -> "MethodProblem":
        state = self.method.init(self.x0)
        return self.replace(cold=state, curved=choose(self.method.terms(state, state)))

    def rtol(self, single: bool) -> float:
        return self._core.tolerances[not single]

    def init(self, options: inputs.Options) -> chex.ArrayTree:
        return self.cold

    def resume(self, warm: Any, cold: Any, options: inputs.Options) -> chex.ArrayTree:
        warm = converted(warm, self.scales, inward=True)
        return self.method.resume(self.method.renew(warm, cold))

    def opening(self, state: Any, options: inputs.Options, warm: bool) -> Certificate:
        unknown = jnp.full((), jnp.nan, tree.dtype(self.x0))
        faults = (
            (~jnp.asarray(self.method.valid() & self.method.applies(state)), Status.INVALID),
            (~tree.every(jax.tree.map(jnp.isfinite, state)), Status.NON_FINITE),
        )
        value = None if options.recorded is None else self.method.report(state).objective
        measures = value, unknown, unknown, None
        merit = first_value(self.method, self.curved, state)
        merit = unknown if merit is None else merit
        return Certificate(without_memory(state), *measures, merit=merit, proofs=faults)

    def phases(self, options: inputs.Options) -> tuple[Steps]:
        dtype = tree.dtype(self.x0)
        rtol = self.tolerance(options, dtype)
        return (Steps(self.method, self.curved, options, rtol, dtype),)

    def report(self, point: chex.ArrayTree) -> Report:
        return converted(self._core.report(point), self.scales)

    def export(self, state: chex.ArrayTree, point: chex.ArrayTree, status: jax.Array) -> Any:
        return converted(without_memory(state), self.scales)

    def equation(self, point: chex.ArrayTree, report: Report, usable: jax.Array) -> Equation:
        plain, state = self._core.plain(point)

        def unmoved(w: Any) -> tuple[chex.ArrayTree, Report]:
            after = plain.step(plain.at(state, w))
            return tree.sub(w, plain.point(after)), converted(plain.report(after), self.scales)

        return Equation(unmoved, plain.point(state))

    @property
    def _core(self) -> Method:
        return self.method.method if isinstance(self.method, Anderson) else self.method
