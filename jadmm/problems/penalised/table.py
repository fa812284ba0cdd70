"""A regression's matrix as ADMM sees it: centred, scaled, and with its rows' weights beside it."""

from collections.abc import Callable
from typing import Self

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm.driver import positive_or_one
from jadmm.linalg.precise import power_of_two
from jadmm.linalg.products import matmul, matvec
from jadmm.problems.intercept import Fitted, Origin
from jadmm.problems.penalised.scaling import column_norms, constant
from jadmm.pytree import Module, static


class Table(Module):
    """The user's x is `x_unit` times the iterate, but for the intercept. See `answer`.

    Nothing of the size of the matrix depends on the rows' weights, so a batch of them shares it.

    Attributes:
        raw: The user's matrix. Its last `free` columns are the intercept's: ones, or a pair of
            columns for a complex one.
        A: The same with the other columns centred, and all scaled by `unit`.
        unit: One for each column.
        means: Shape (free, n − free): what centring took away.
        sample_weight: One for each row, or ``None``.
        gain: A power of two that brings the largest of those to about 1, by scaling x.
        l2: The ridge, or ``None``. It counts as further rows, which predict x itself.
    """

    raw: jax.Array
    A: jax.Array
    unit: jax.Array
    means: jax.Array
    sample_weight: jax.Array | None
    gain: chex.Numeric
    l2: jax.Array | None
    free: int = static()

    @classmethod
    def of(
        cls,
        raw: jax.Array,
        sample_weight: jax.Array | None = None,
        l2: jax.Array | None = None,
        free: int = 0,
        length: float = 1,
    ) -> Self:
        """Scale each column to this `length`."""
        n = raw.shape[1] - free
        A, ones = raw, constant(raw[:, n:])
        means = matmul(ones.T, constant(raw[:, :n])) * (free / len(raw))
        if free:
            # A second pass leaves a constant column exactly zero.
            means += matmul(ones.T, constant(raw[:, :n]) - matmul(ones, means)) * (free / len(raw))
            A = jnp.concatenate([raw[:, :n] - matmul(ones, means), ones], axis=1)
        unit = length / column_norms(A)
        gain: chex.Numeric = 1
        if sample_weight is not None:
            gain = 1 / power_of_two(jnp.sqrt(positive_or_one(jnp.max(sample_weight))))
        return cls(raw, A * unit[None], unit, means, sample_weight, gain, l2, free)

    @property
    def n(self) -> int:
        """The number of the user's own columns."""
        return len(self.unit) - self.free

    @property
    def x_unit(self) -> jax.Array:
        return self.unit * self.gain

    def shares(self) -> jax.Array:
        """Each row's curvature over what it would be with no weights. It is at most 1."""
        weights = jnp.ones((), self.A.dtype) if self.sample_weight is None else self.sample_weight
        return lax.stop_gradient(weights * self.gain**2)

    def ridge(self) -> jax.Array:
        """The ridge's curvature in each entry of the iterate but the intercept's."""
        return (0 if self.l2 is None else self.l2) * self.x_unit[: self.n] ** 2

    def predict(self, x: jax.Array) -> jax.Array:
        """The rows' predictions over `gain`, and then the ridge's."""
        rows = matvec(self.A, x)
        return rows if self.l2 is None else jnp.concatenate([rows, x[: self.n]])

    def exact(self) -> jax.Array:
        """The matrix that takes the user's x to `predict`."""
        rows = self.raw / self.gain
        if self.l2 is None:
            return rows
        return jnp.concatenate([rows, jnp.diag(1 / self.x_unit)[: self.n]])

    def each(self, fn: Callable, prediction: jax.Array, slopes: bool = False) -> jax.Array:
        """The loss of each entry of a prediction, or its slope, given `fn` for the user's rows."""
        rows, x = jnp.split(prediction, [len(self.A)])
        values = fn(rows * self.gain)
        if self.sample_weight is not None:
            values *= self.sample_weight * (self.gain if slopes else 1)
        if self.l2 is None:
            return values
        return jnp.concatenate([values, self.ridge() * x * (1 if slopes else x / 2)])

    def answer(self, x: jax.Array) -> jax.Array:
        """The user's x, followed by the intercept."""
        x = x * self.x_unit
        return x.at[self.n :].set(self._by_origin(Origin.intercept, x)) if self.free else x

    def iterate(self, answer: jax.Array) -> jax.Array:
        """The inverse of `answer`."""
        if self.free:
            answer = answer.at[self.n :].add(matvec(self.means, answer[: self.n]))
        return answer / self.x_unit

    def drift(self, x: jax.Array) -> jax.Array:
        """A bound on how far the rounding of `answer`'s intercept moves any prediction."""
        return jnp.max(self._by_origin(Origin.blur, x * self.x_unit)) / self.gain

    def _by_origin(self, fn: Callable, x: jax.Array) -> jax.Array:
        x, constants = jnp.split(x, [self.n])
        return jax.vmap(lambda row, c: fn(Origin(row, 0 * row[0]), x, c))(self.means, constants)


def reported(answer: jax.Array, free: int) -> jax.Array | Fitted:
    """The x of a `Report`, where the last `free` entries of the answer are the intercept."""
    return Fitted(answer[:-free], answer[-free:].squeeze()) if free else answer
