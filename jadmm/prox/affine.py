"""Sets given by linear equations, or by one linear inequality."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.prox.domains import Cone, Set, outside_dual
from jadmm.prox.eigen import svd
from jadmm.prox.function import (
    as_point,
    check_entrywise,
    check_matrix,
    check_scalar,
    entries,
    indicator,
    like,
    rounding,
    spread,
)
from jadmm.prox.numerics import (
    largest,
    length,
    nonzero,
    reciprocal,
    remainder,
    significant,
    weighted,
    with_value,
)


class Affine(Set):
    """The set Ax = b, for A of shape (m, n), b of shape (m,) and x of n entries.

    Rows may repeat and may differ in scale. A system with no solution is not `valid`.
    """

    A: Any
    b: Any

    def __call__(self, x: Any) -> jax.Array:
        x = entries(x)
        return indicator(self._factored(x).holds_at(x), x)

    def nearest(self, x: Any) -> Any:
        x, restore = ravel_pytree(as_point(x))
        f = self._factored(x)
        value = rmatvec(f.rows, f.levels) + remainder(x, f.row_part)
        return restore(with_value(x + f.least_norm(f.levels - matvec(f.rows, x)), value))

    def nearest_dual(self, y: Any) -> Any:
        y, restore = ravel_pytree(as_point(y))
        return restore(self._factored(y).row_part(y))

    def conjugate(self, y: Any) -> jax.Array:
        """⟨w, b⟩ where y = Aᵀw."""
        y = entries(y)
        f = self._factored(y)
        return tree.vdot(y, f.least_norm(f.levels)) + outside_dual(f, y)

    def check(self, x: Any) -> None:
        self._check_data()
        if tree.size(x) != np.shape(self.A)[1]:
            raise ValueError(
                f"Affine's A has {np.shape(self.A)[1]} columns, but its argument has "
                f"{tree.size(x)} entries. Give x0 one entry for each column."
            )

    def valid(self) -> jax.Array:
        f = self.prepare()
        x = rmatvec(f.rows, f.levels)
        # Data that are not finite have a status of their own.
        return f.holds_at(x) | ~jnp.isfinite(largest(x))

    def prepare(self) -> "FactoredAffine":
        self._check_data()
        A, b = as_point([jnp.asarray(self.A), jnp.asarray(self.b)])
        norms = nonzero(lax.stop_gradient(jax.vmap(length)(A)))
        A, b = A / norms[:, None], b / norms
        U, values, Vt = svd(A)
        kept = significant(values, max(A.shape))
        mixing = reciprocal(jnp.where(kept, values, 0))[:, None] * U.T
        rows = with_value(matmul(mixing, A), kept.astype(A.dtype)[:, None] * Vt)
        return FactoredAffine(A, b, rows, matvec(mixing, b), largest(values))

    def _factored(self, x: jax.Array) -> "FactoredAffine":
        self.check(x)
        return loop.varying(like(self, x).prepare())

    def _check_data(self) -> None:
        A, b = np.shape(self.A), np.shape(self.b)
        if len(A) != 2 or b != A[:1]:
            raise ValueError(
                f"Affine needs A of shape (m, n) and b of shape (m,), but A has {A} and b has {b}. "
                "A function sees one instance: for a batch, use jax.vmap."
            )


class FactoredAffine(Affine):
    """`Affine` with unit rows in A, and the same set as rows·x = levels.

    Attributes:
        rows: Orthonormal, with a row of zeros for each redundant equation. They are a fixed
            mixture of A's rows, which is how derivatives reach A without passing through a factor.
        levels: The same mixture of b.
        norm: ‖A‖₂.
    """

    rows: jax.Array
    levels: jax.Array
    norm: jax.Array

    def prepare(self) -> "FactoredAffine":
        return self

    def row_part(self, x: jax.Array) -> jax.Array:
        """The projection on the span of the rows."""
        return rmatvec(self.rows, matvec(self.rows, x))

    def least_norm(self, levels: jax.Array) -> jax.Array:
        """The smallest x with rows·x = levels. The solve is the identity, but its slope is not."""
        weights = lax.custom_linear_solve(
            lambda w: matvec(self.rows, rmatvec(self.rows, w)),
            levels,
            lambda _, rhs: rhs,
            symmetric=True,
        )
        return rmatvec(self.rows, weights)

    def holds_at(self, x: jax.Array) -> jax.Array:
        """Whether Ax = b but for rounding. The distance to the set would magnify that rounding."""
        slack = jnp.where(jnp.any(self.A != 0, axis=1), 4 * rounding(x) * self.norm * length(x), 0)
        return jnp.all(jnp.abs(matvec(self.A, x) - self.b) <= slack)


class Halfspace(Set):
    """The set ⟨a, x⟩ ≤ b, where `a` broadcasts to x and `b` is one number."""

    a: Any
    b: Any = 0.0

    def nearest(self, x: Any) -> Any:
        x = as_point(x)
        normal, level = self._unit(x)
        inside = tree.vdot(normal, x) <= level
        along = remainder(x, lambda x: tree.scale(tree.vdot(normal, x), normal))
        return tree.where(inside, x, tree.add_scaled(along, jnp.where(inside, 0, level), normal))

    def nearest_dual(self, y: Any) -> Any:
        y = as_point(y)
        normal, level = self._unit(y)
        size = tree.vdot(normal, y)
        return tree.scale(jnp.where((size <= 0) | (level == jnp.inf), 0, size), normal)

    def conjugate(self, y: Any) -> jax.Array:
        """w·b where y = w·a with w ≥ 0."""
        inner = self.nearest_dual(y)
        normal, level = self._unit(inner)
        return weighted(level, tree.vdot(normal, inner)) + outside_dual(self, y)

    def check(self, x: Any) -> None:
        check_entrywise(self, x, "a")
        check_scalar(self, "b")

    def valid(self) -> jax.Array:
        b = jnp.asarray(self.b)
        return (b >= 0) | ((b > -jnp.inf) & jnp.any(entries(self.a) != 0))

    def _unit(self, x: Any) -> tuple[Any, jax.Array]:
        self.check(x)
        a, b = spread(self.a, x), like(self.b, x)
        norm, infinite = nonzero(length(a)), jnp.isinf(b)
        level = jnp.where(infinite, b, jnp.where(infinite, 0, b) / norm)
        return jax.tree.map(lambda leaf: leaf / norm, a), level


class Toeplitz(Cone):
    """The set of symmetric matrices that are constant along each diagonal."""

    def nearest(self, x: Any) -> jax.Array:
        self.check(x)
        x = as_point(x)
        n = len(x)
        # Read with rows one longer, the upper triangle has a diagonal in each column.
        skewed = jnp.pad(jnp.triu(x + x.T).ravel(), (0, n)).reshape(n, n + 1)[:, :n]
        means = jnp.sum(skewed, axis=0) / (2 * jnp.arange(n, 0, -1, dtype=x.dtype))
        index = jnp.arange(n, dtype=jnp.int32)
        return means[jnp.abs(index[:, None] - index[None])]

    def nearest_dual(self, y: Any) -> jax.Array:
        return remainder(as_point(y), self.nearest)

    def check(self, x: Any) -> None:
        check_matrix(self, x, square=True)
