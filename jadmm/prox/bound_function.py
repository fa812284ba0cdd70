"""A user's function as a pytree, whose leaves are the arrays that were bound to it."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial


@dataclasses.dataclass(frozen=True)
class _Template:
    """A `Partial` less its arrays, whose places hold ``None``."""

    structure: Any
    constants: tuple

    def __call__(self, arrays: list, x: Any) -> Any:
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in self.constants]
        return self.structure.unflatten(leaves)(x)


def with_data(fun: Callable[[Any], Any]) -> Partial:
    """The same function. If it is a `Partial`, what is not an array in it stays a constant."""
    if not isinstance(fun, Partial):
        return Partial(fun)
    leaves, structure = jax.tree.flatten(fun)
    constants = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
    if not all(isinstance(leaf, Hashable) for leaf in constants):
        return Partial(lambda x: fun(x))
    return Partial(_Template(structure, constants), list(filter(_is_array, leaves)))


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)
