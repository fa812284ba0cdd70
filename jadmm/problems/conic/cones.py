"""The sizes of a product of cones."""

import dataclasses
import numbers
from collections.abc import Sequence

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Cones:
    """The cones of `jadmm.conic`. Their rows come in this order, in SCS's conventions.

    Attributes:
        zero: The number of rows with s = 0.
        nonnegative: The number of rows with s ≥ 0.
        second_order: The size of each cone in which the first entry is at least the norm of the
            rest.
        psd: The order k of each positive semidefinite matrix. It takes k(k+1)/2 rows: its lower
            triangle by columns, with the entries off the diagonal multiplied by √2.
        exponential: The number of triples (x, y, z) in the closure of y·exp(x/y) ≤ z, y > 0.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: Sequence[int] = ()
    psd: Sequence[int] = ()
    exponential: int = 0

    def __post_init__(self) -> None:
        for name in ("zero", "nonnegative", "exponential"):
            vars(self)[name] = _whole(name, getattr(self, name), 0)
        for name in ("second_order", "psd"):
            sizes = getattr(self, name)
            if isinstance(sizes, numbers.Number):
                raise TypeError(f"{name} lists a size for each cone. For one, pass [{sizes}].")
            vars(self)[name] = tuple(_whole(f"Each size in {name}", size, 1) for size in sizes)

    @property
    def rows(self) -> int:
        """The number of rows that the cones take."""
        curved = sum(self.second_order) + sum(k * (k + 1) // 2 for k in self.psd)
        return self.zero + self.nonnegative + curved + 3 * self.exponential


def _whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer that is known outside jit, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)
