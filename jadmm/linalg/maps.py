"""Linear maps: a scalar, a dense or sparse matrix, or a linear Python function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import inputs
from jadmm.linalg import tree
from jadmm.linalg.power import largest_eigenvalue, probe
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.pytree import Module, static


class LinearMap(Module):
    """A map with an adjoint. `like` is any point of its domain."""

    def __call__(self, x: Any) -> Any:
        """A·x."""
        raise NotImplementedError

    def adjoint(self, y: Any, like: Any) -> Any:
        """Aᵀ·y."""
        return jax.vjp(self, like)[1](y)[0]

    def check(self, name: str, x: Any) -> None:
        """Raise `ValueError` if the map cannot take x."""

    def gram(self) -> Any:
        """The number s if AᵀA = s·I by construction, else ``None``."""
        return None

    def norm(self, like: Any) -> jax.Array:
        """‖A‖₂ or slightly more, with no derivative. It is 1 for a zero matrix."""
        if (square := self.gram()) is None:
            square = largest_eigenvalue(lambda x: self.adjoint(self(x), x), like)
            square = jnp.where(square == 0, 1, square)
        return jnp.sqrt(jax.lax.stop_gradient(jnp.asarray(square, tree.dtype(like))))

    def valid(self, like: Any) -> Any:
        """Whether the map is one that a method can use."""
        return True


class Sign(LinearMap):
    """I or −I, which cost nothing."""

    negative: bool = static(default=False)

    def __call__(self, x: Any) -> Any:
        return jax.tree.map(jnp.negative, x) if self.negative else x

    def adjoint(self, y: Any, like: Any) -> Any:
        return self(y)

    def gram(self) -> int:
        return 1


class Multiple(LinearMap):
    """A nonzero multiple of the identity."""

    factor: Any

    def __call__(self, x: Any) -> Any:
        return tree.scale(jnp.asarray(self.factor, tree.dtype(x)), x)

    def adjoint(self, y: Any, like: Any) -> Any:
        return self(y)

    def gram(self) -> Any:
        return self.factor**2

    def valid(self, like: Any) -> Any:
        return self.factor != 0


class Matrix(LinearMap):
    """A map that knows its shape. It takes a vector, or each column of a matrix."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""
        raise NotImplementedError

    def check(self, name: str, x: Any) -> None:
        if getattr(x, "ndim", 0) not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(
                f"{name} has {self.shape[1]} columns, but its argument has shape "
                f"{jax.tree.map(np.shape, x)}. Give it a vector with one entry for each column, "
                f"or pass {name} as a function. For a batch, use jax.vmap."
            )


class Dense(Matrix):
    """A dense matrix."""

    entries: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    def __call__(self, x: jax.Array) -> jax.Array:
        entries = jnp.asarray(self.entries, x.dtype)
        return matvec(entries, x) if x.ndim == 1 else matmul(entries, x)

    def adjoint(self, y: jax.Array, like: Any) -> jax.Array:
        entries = jnp.asarray(self.entries, y.dtype)
        return rmatvec(entries, y) if y.ndim == 1 else matmul(entries.T, y)


class Sparse(Matrix):
    """A matrix by its entries and their places. Places out of range are padding."""

    entries: Any
    rows: Any
    columns: Any
    size: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    def __call__(self, x: jax.Array) -> jax.Array:
        if x.ndim > 1:
            return jax.vmap(self, 1, 1)(x)
        read = (
            jnp.asarray(x)
            .at[self.columns]
            .get(mode="fill", fill_value=0, wrap_negative_indices=False)
        )
        terms = jnp.asarray(self.entries, x.dtype) * read
        return (
            jnp.zeros(self.size[0], x.dtype)
            .at[self.rows]
            .add(terms, mode="drop", wrap_negative_indices=False)
        )

    def adjoint(self, y: jax.Array, like: Any) -> jax.Array:
        return Sparse(self.entries, self.columns, self.rows, self.size[::-1])(y)


class Operator(LinearMap):
    """A linear function, from a pytree to a pytree."""

    fn: jax.tree_util.Partial

    def __call__(self, x: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, tree.dtype(x)), self.fn(x))

    def valid(self, like: Any) -> jax.Array:
        # An affine or nonlinear function fails this. NaN passes, to be reported as what it is.
        image = self(probe(like))
        error = tree.add_scaled(self(tree.scale(-2, probe(like))), 2, image)
        return ~(tree.norm(error) > jnp.finfo(tree.dtype(like)).eps ** 0.5 * tree.norm(image))


def as_map(name: str, A: Any, *, negative: bool = False) -> LinearMap:
    """A `LinearMap` from what a user passed. ``None`` is I, or −I if `negative`."""
    if isinstance(A, LinearMap):
        return A
    if A is None:
        return Sign(negative)
    if callable(A):
        return Operator(A if isinstance(A, jax.tree_util.Partial) else jax.tree_util.Partial(A))
    sparse = inputs.is_sparse(A)
    A = A if sparse else as_floats(name, A)
    if len(A.shape) == 2:
        return as_sparse(name, A) if sparse else Dense(A)
    if A.shape:
        raise ValueError(
            f"{name} must be a matrix, a scalar or a linear function, but its shape is {A.shape}. "
            f"For a diagonal pass lambda x: d * x, for one row {name}[None], and for a batch use "
            "jax.vmap."
        )
    return Multiple(A)


def as_floats(name: str, value: Any) -> Any:
    """An array that is sure to be floating-point, so that it follows a solver's dtype."""
    value = inputs.as_array(name, value)
    if tree.is_float(value):
        return value
    return value.astype(np.float32 if isinstance(value, jax.Array) else np.float64)


def as_sparse(name: str, A: Any) -> Sparse:
    """A matrix in any of SciPy's or JAX's sparse formats."""
    if hasattr(A, "to_bcoo"):
        A = A.to_bcoo()
    if hasattr(A, "update_layout"):
        A = A.update_layout(n_batch=0, n_dense=0) if A.n_batch or A.n_dense else A
        rows, columns = A.indices.T
    elif hasattr(A, "tocoo") or hasattr(A, "row"):
        A = A.tocoo() if hasattr(A, "tocoo") else A
        rows, columns = A.row, A.col
    else:
        by_row = type(A).__name__ != "CSC"
        major = jnp.searchsorted(A.indptr, jnp.arange(A.data.size), side="right") - 1
        rows, columns = (major, A.indices) if by_row else (A.indices, major)
    m, n = A.shape
    return Sparse(as_floats(name, A.data), _wrapped(rows, m), _wrapped(columns, n), (m, n))


def _wrapped(index: Any, size: int) -> Any:
    """A negative index counts from the end, as it does in JAX's `todense`."""
    if not np.issubdtype(index.dtype, np.signedinteger):
        return index
    index = index.astype(np.promote_types(index.dtype, np.int32))
    return index + size * (index < 0).astype(index.dtype)
