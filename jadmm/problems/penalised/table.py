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
from jadmm.methods.base.scaling import column_norms, constant
from jadmm.problems.intercept import Fitted, Origin, weighted_mean
from jadmm.problems.row_weights import masked, tamed
from jadmm.pytree import Module, static


class Table(Module):
    """The user's x is `x_unit` times the iterate, but for the intercept. See `answer`.

    Nothing of the size of the matrix depends on the rows' weights, so a batch of them shares it.
    It is centred and scaled by the rows that count. See `row_weights`.

    Attributes:
        raw: The user's matrix. Its last `free` columns are the intercept's: ones, or a pair of
            columns for a complex one.
        A: The same with the other columns centred, and all scaled by `unit`.
        unit: One for each column.
        means: Shape (free, n − free): what centring took away.
        sample_weight: One for each row, or ``None``.
        gain: A power of two that brings the largest of those to about 1, by scaling x.
        l2: The ridge, or ``None``. It counts as further rows, which predict x itself.
        counted: Which rows count, or ``None`` for all.
        level: Shape (free,): what was taken from b, and so belongs to the intercept.
    """

    raw: jax.Array
    A: jax.Array
    unit: jax.Array
    means: jax.Array
    sample_weight: jax.Array | None
    gain: chex.Numeric
    l2: jax.Array | None
    counted: jax.Array | None
    level: jax.Array
    free: int = static()

    @classmethod
    def of(
        cls,
        raw: jax.Array,
        sample_weight: jax.Array | None = None,
        l2: jax.Array | None = None,
        free: int = 0,
        length: float = 1,
        counted: jax.Array | None = None,
    ) -> Self:
        """Scale each column to this `length`."""
        n = raw.shape[1] - free
        A, ones = raw, constant(raw[:, n:])
        count = len(raw) if counted is None else positive_or_one(jnp.sum(counted, dtype=raw.dtype))

        def mean(columns: jax.Array) -> jax.Array:
            return matmul(ones.T, masked(columns, counted)) * (free / count)

        means = mean(constant(raw[:, :n]))
        if free:
            # A second pass leaves a constant column exactly zero.
            means += mean(constant(raw[:, :n]) - matmul(ones, means))
            A = jnp.concatenate([raw[:, :n] - matmul(ones, means), ones], axis=1)
        unit = length / column_norms(masked(A, counted))
        gain: chex.Numeric = 1
        if sample_weight is not None:
            gain = 1 / power_of_two(jnp.sqrt(positive_or_one(jnp.max(sample_weight))))
        A, level = tamed(A * unit[None], counted), jnp.zeros(free, raw.dtype)
        return cls(raw, A, unit, means, sample_weight, gain, l2, counted, level, free)

    def centred(self, b: jax.Array) -> tuple[Self, jax.Array]:
        """For least squares: the table whose intercept has taken b's mean, and the rest of b."""
        if not self.free:
            return self, tamed(b, self.sample_weight)
        # The parts of a complex b alternate, and each has its own mean.
        parts = b.reshape(-1, self.free)
        weights = jnp.ones_like(b) if self.sample_weight is None else self.sample_weight
        level = jax.vmap(weighted_mean, (1, None))(parts, weights[:: self.free])
        return self.replace(level=level), tamed((parts - level[None]).ravel(), self.sample_weight)

    @property
    def n(self) -> int:
        """The number of the user's own columns."""
        return len(self.unit) - self.free

    @property
    def x_unit(self) -> jax.Array:
        return self.unit * self.gain

    def factored(self) -> jax.Array:
        """The rows of A that count, as a constant."""
        return masked(constant(self.A), self.counted)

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
        """The matrix that takes the user's x to `predict` plus `baseline`."""
        rows = masked(self.raw, self.sample_weight) / self.gain
        if self.l2 is None:
            return rows
        return jnp.concatenate([rows, jnp.diag(1 / self.x_unit)[: self.n]])

    def baseline(self) -> chex.Numeric:
        """The part of each prediction that is the level."""
        if not self.free:
            return 0
        rows = masked(jnp.tile(self.level, len(self.A) // self.free), self.sample_weight)
        return jnp.pad(rows / self.gain, (0, 0 if self.l2 is None else self.n))

    def each(self, fn: Callable, prediction: jax.Array, slopes: bool = False) -> jax.Array:
        """The loss of each entry of a prediction, or its slope, given `fn` for the user's rows."""
        rows, x = jnp.split(prediction, [len(self.A)])
        values = fn(tamed(rows * self.gain, self.sample_weight))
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
            x, intercept = jnp.split(answer, [self.n])
            answer = jnp.concatenate([x, intercept - self.level + matvec(self.means, x)])
        return answer / self.x_unit

    def drift(self, x: jax.Array) -> jax.Array:
        """A bound on how far the rounding of `answer`'s intercept moves any prediction."""
        return jnp.max(self._by_origin(Origin.blur, x * self.x_unit)) / self.gain

    def _by_origin(self, fn: Callable, x: jax.Array) -> jax.Array:
        x, constants = jnp.split(x, [self.n])
        return jax.vmap(fn, (0, None, 0))(Origin(self.means, self.level), x, constants)


def reported(answer: jax.Array, free: int) -> jax.Array | Fitted:
    """The x of a `Report`, where the last `free` entries of the answer are the intercept."""
    return Fitted(answer[:-free], answer[-free:].squeeze()) if free else answer
