"""One lasso in the solver's units: columns of unit norm, and b of about unit size."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg.products import count, dot, matmul, matvec, rmatvec
from jadmm.linalg.select import take
from jadmm.prox.function import Function
from jadmm.prox.penalties import soft_threshold
from jadmm.pytree import Module, static

# A shared Gram matrix is kept if it is at most this many times the size of A, or is small.
_GRAM_GROWTH, _SMALL_GRAM = 8, 1024**2


class Columns(Module):
    """The matrix A·diag(scale), whose columns have unit norm.

    A shared matrix is scaled once and may keep its Gram matrix. A private one is left as it came,
    since scaling it would write the whole batch again.
    """

    A: jax.Array
    scale: jax.Array
    finite: jax.Array
    gram: jax.Array | None
    shared: bool = static()

    @classmethod
    def of(cls, A: jax.Array, shared: bool) -> Self:
        m, n = A.shape
        squares = jnp.sum(A * A, axis=0)
        scale = jnp.where(squares > 0, 1 / jnp.sqrt(squares), 1)
        finite = count(~jnp.isfinite(squares), A.dtype) == 0
        if not shared:
            return cls(A, scale, finite, None, shared)
        A = jnp.where(finite, A * scale[None], 0)
        keep = n * n <= max(_GRAM_GROWTH * m * n, _SMALL_GRAM)
        return cls(A, scale, finite, matmul(A.T, A) if keep else None, shared)

    @property
    def prefers_gram(self) -> bool:
        """Whether one product with the Gram matrix is cheaper than two with A."""
        return self.gram is not None and self.A.shape[1] < 2 * self.A.shape[0]

    def dense(self) -> jax.Array:
        return self.A if self.shared else self.A * self.scale[None]

    def times(self, x: jax.Array) -> jax.Array:
        return matvec(self.A, x if self.shared else self.scale * x)

    def adjoint(self, r: jax.Array) -> jax.Array:
        return rmatvec(self.A, r) if self.shared else self.scale * rmatvec(self.A, r)

    def normal(self, x: jax.Array) -> jax.Array:
        """AᵀA·x."""
        if self.gram is not None and self.prefers_gram:
            return rmatvec(self.gram, x)
        return self.adjoint(self.times(x))

    def block(self, index: jax.Array) -> jax.Array:
        """The Gram matrix of some columns. Padding in `index` repeats the last column."""
        n = len(self.scale)
        index = jnp.minimum(index, n - 1)
        options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        if self.gram is not None:
            return self.gram.ravel().at[index[:, None] * n + index[None]].get(**options)
        chosen = self.A.T.at[index].get(**options)
        chosen = chosen if self.shared else chosen * take(self.scale, index)[:, None]
        return lax.dot_general(chosen, chosen, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)


class Penalty(Function):
    """g(x) = Σ l1ᵢ|xᵢ| + (l2ᵢ/2)xᵢ², on x ≥ 0 if `positive`.

    l1 = level·weights is kept in factors, as the weights are usually shared by a batch.
    """

    level: jax.Array
    weights: jax.Array
    l2: jax.Array | None
    positive: bool = static()

    @property
    def l1(self) -> jax.Array:
        # An infinite penalty stays finite here, so that it costs nothing at zero.
        return jnp.minimum(self.level * self.weights, jnp.finfo(self.weights.dtype).max ** 0.5)

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.ridge(x) * x / 2)

    def prox(self, v: jax.Array, step: Any) -> jax.Array:
        x = self.shrink(v, self.l1 * step)
        return x if self.l2 is None else x / (1 + self.l2 * step)

    def ridge(self, x: jax.Array) -> jax.Array:
        """The gradient of the quadratic part."""
        return jnp.zeros_like(x) if self.l2 is None else self.l2 * x

    def pull(self, y: jax.Array) -> jax.Array:
        """How hard the negative gradient y pulls an entry that is zero away from zero."""
        return jnp.maximum(y, 0) if self.positive else jnp.abs(y)

    def shrink(self, v: jax.Array, by: jax.Array) -> jax.Array:
        return jnp.maximum(v - by, 0) if self.positive else soft_threshold(v, by)

    def descent(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The direction of steepest descent at x, which is zero exactly at the optimum."""
        l1 = self.l1
        return jnp.where(x > 0, y - l1, jnp.where(x < 0, y + l1, self.shrink(y, l1)))

    def on(self, index: jax.Array) -> Self:
        """The penalty on some entries, where padding is held at zero."""
        l1 = jnp.where(index < len(self.weights), take(self.l1, index), jnp.inf)
        l2 = None if self.l2 is None else take(self.l2, index)
        return self.replace(level=jnp.ones_like(self.level), weights=l1, l2=l2)


class Scaled(Module):
    """Minimise ½‖Ax−b‖² + g(x). The user's x is unit·scale·x, and their objective unit²·this."""

    columns: Columns
    penalty: Penalty
    b: jax.Array
    At_b: jax.Array
    b_squared: jax.Array
    unit: jax.Array

    @classmethod
    def of(cls, columns: Columns, b: Any, lam: Any, weights: Any, l2: Any, positive: bool) -> Self:
        scale = columns.scale
        # A power of two, so that scaling adds no rounding.
        exponent = jnp.frexp(jnp.max(jnp.abs(b)))[1]
        unit = jnp.ldexp(jnp.ones_like(lam), jnp.clip(exponent, *_exponent_range(b.dtype)))
        b = b / unit
        weights = scale if weights is None else scale * weights
        huge = jnp.finfo(b.dtype).max
        level, weights = jnp.minimum(lam / unit, huge), jnp.minimum(weights, huge)
        penalty = Penalty(level, weights, None if l2 is None else l2 * scale * scale, positive)
        return cls(columns, penalty, b, columns.adjoint(b), dot(b, b), unit)

    def objective(self, x: jax.Array) -> jax.Array:
        residual = self.b - self.columns.times(x)
        return dot(residual, residual) / 2 + self.penalty(x)

    def gradient(self, x: jax.Array, exact: bool) -> tuple[jax.Array, jax.Array]:
        """y = Aᵀ(b−Ax) − l2·x and ‖b−Ax‖² + Σ l2·x². Unless `exact`, the latter may lose digits."""
        ridge = self.penalty.ridge(x)
        if self.columns.prefers_gram and not exact:
            y = self.At_b - self.columns.normal(x) - ridge
            return y, jnp.maximum(self.b_squared - dot(x, self.At_b + y), 0)
        residual = self.b - self.columns.times(x)
        misfit = dot(residual, residual)
        if self.penalty.l2 is not None:
            misfit += dot(ridge, x)
        return self.columns.adjoint(residual) - ridge, misfit


def _exponent_range(dtype: Any) -> tuple[int, int]:
    return jnp.finfo(dtype).minexp + 2, jnp.finfo(dtype).maxexp - 2
