"""Data so large or small that their squares leave the dtype's range, solved in a unit of their own.

An objective that underflows to zero would certify any point, and one that overflows none.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm.linalg.precise import power_of_two
from jadmm.solution import Solution


class Homogeneity(NamedTuple):
    """Multiplying some of a problem's data by u multiplies x and z by u.

    Attributes:
        data: Their places among the arguments. The first sets the unit.
        degree: The power of u that multiplies the objective.
        weights: The place of optional weights on the first, whose zeros hide their entries.
    """

    data: tuple[int, ...]
    degree: int
    weights: int | None = None


class Magnitude(NamedTuple):
    """A power of two, which is 1 for ordinary data. States must have the fields x, z and y."""

    unit: jax.Array
    homogeneity: Homogeneity

    @classmethod
    def of(cls, homogeneity: Homogeneity, data: Sequence[Any]) -> "Magnitude":
        """The unit of one instance."""
        sizes = jnp.abs(data[homogeneity.data[0]])
        if homogeneity.weights is not None and data[homogeneity.weights] is not None:
            sizes = jnp.where(data[homogeneity.weights] == 0, 0, sizes)
        unit, reach = power_of_two(jnp.max(sizes)), 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 4)
        # Large data shrink no further than they must, since their other entries may be small.
        return cls(jnp.where(unit < reach**-0.5, unit, jnp.maximum(unit / reach, 1)), homogeneity)

    def reduced(self, data: Sequence[Any], warm: Any) -> tuple[list[Any], Any]:
        """The data and a warm start in this unit."""
        data = [v / self.unit if k in self.homogeneity.data else v for k, v in enumerate(data)]
        return data, warm and self._state(warm, functools.partial(_times, 1 / self.unit, {}))

    def restored(self, solution: Solution) -> Solution:
        """The solution in the user's units."""
        times, degree = functools.partial(_times, self.unit, {}), self.homogeneity.degree
        measures = {"primal_residual": 1, "dual_residual": degree - 1}
        measures |= {"objective": degree, "gap": degree}

        def fields(record: Any, **powers: int) -> dict[str, Any]:
            return {name: times(getattr(record, name), power) for name, power in powers.items()}

        history = solution.history
        return solution.replace(
            **fields(solution, x=1, z=1, dual=degree - 1, **measures),
            state=self._state(solution.state, times),
            history=history and history._replace(**fields(history, **measures)),
        )

    def _state(self, state: Any, times: Any) -> Any:
        y = times(state.y, self.homogeneity.degree - 1)
        return state._replace(x=times(state.x, 1), z=times(state.z, 1), y=y)


def _times(unit: jax.Array, made: dict, value: chex.ArrayTree, power: int) -> chex.ArrayTree:
    """A factor at a time, as unit² may overflow. Arrays that were one stay one, through `made`."""

    def scaled(leaf: jax.Array) -> jax.Array:
        return made.setdefault(
            (id(leaf), power), functools.reduce(jnp.multiply, [unit] * power, leaf)
        )

    return jax.tree.map(scaled, value)
