"""Checks on the arguments that several problems take."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import inputs
from jadmm.driver import Argument, Cases
from jadmm.solution import Status

# The real form of a complex matrix has four entries for each of its own.
_REAL_ENTRIES = 4


def matrix(name: str, value: Any, meaning: str = "(..., m, n)", complex_ok: bool = False) -> Any:
    """A dense matrix that is not empty, or a batch of them."""
    value = any_matrix(name, value, meaning, complex_ok)
    return inputs.as_dense(name, value) if inputs.is_sparse(value) else value


def any_matrix(
    name: str, value: Any, meaning: str = "(..., m, n)", complex_ok: bool = False
) -> Any:
    """As `matrix`, but a sparse one stays so. `densified` copies it once all is checked."""
    value = inputs.as_array_or_sparse(name, value, 2, meaning, complex_ok=complex_ok)
    if 0 in value.shape[-2:]:
        raise ValueError(
            f"{name} must have at least one row and one column, but its shape is {value.shape}."
        )
    return value


def densified(data: dict[str, Argument], side: int | None = None) -> dict[str, Argument]:
    """The data with dense copies of its sparse matrices, if the batch axes and the sizes allow.

    A copy is factored, so the factor counts towards its size. That is a square of this `side`, or
    by default of the matrix's shorter one.
    """
    sparse = {name: a.value for name, a in data.items() if inputs.is_sparse(a.value)}
    if not sparse:
        return data
    inputs.batch_shape(**{name: argument.batch for name, argument in data.items()})
    is_complex = any(np.iscomplexobj(argument.value) for argument in data.values())
    for name, value in sparse.items():
        *batch, m, n = value.shape
        entries = math.prod(batch) * (m * n + (side or min(m, n)) ** 2)
        inputs.check_dense_size(name, value, entries * (_REAL_ENTRIES if is_complex else 1))
    return data | {
        name: data[name]._replace(value=inputs.as_dense(name, value))
        for name, value in sparse.items()
    }


def square(name: str, value: Any) -> Any:
    """A square matrix, or a batch of them."""
    value = any_matrix(name, value, "(..., n, n)")
    if value.shape[-1] != value.shape[-2]:
        raise ValueError(
            f"{name} must be square, but its shape is {value.shape}. For samples in the rows of "
            "X, pass their covariance: np.cov(X, rowvar=False)."
        )
    return densified({name: Argument(value, 2)})[name].value


def system(A: Any, b: Any, name: str = "b", complex_ok: bool = False) -> dict[str, Argument]:
    """A matrix and a vector with an entry for each of its rows, as `driver.solve` takes them."""
    A = any_matrix("A", A, complex_ok=complex_ok)
    return densified({"A": Argument(A, 2), name: target(A, b, name, complex_ok)})


def target(
    A: Any, b: Any, name: str = "b", complex_ok: bool = False, if_columns: str = ""
) -> Argument:
    """A vector with an entry for each row of A. See `inputs.check_rows`."""
    b = inputs.as_array_or_sparse(name, b, 1, "(..., m)", complex_ok=complex_ok)
    inputs.check_rows(A, b, name, if_columns)
    return Argument(inputs.as_dense(name, b) if inputs.is_sparse(b) else b, 1)


def penalty(name: str, value: Any) -> Argument:
    """One number for each instance, which may be infinite."""
    return Argument(inputs.as_array(name, value), 0, infinite=True)


def ridge(l2: Any) -> Argument:
    """`l2`, or no value if it is known to be zero."""
    l2 = inputs.as_array("l2", l2)
    absent = isinstance(l2, np.ndarray) and l2.shape == () and l2 == 0
    return Argument(None if absent else l2, 0, infinite=True)


def weights(value: Any, count: int, each: str = "column") -> Argument:
    """A penalty's optional weights: one for all, or one for `each` of `count` things."""
    if value is not None:
        value = inputs.as_array("weights", value)
        if value.shape[-1:] not in ((), (1,), (count,)):
            raise ValueError(
                f"weights has {value.shape[-1]} entries on its last axis, but there are {count} "
                f"{each}s. Give one weight for each {each}."
            )
    return Argument(value, min(np.ndim(value), 1), infinite=True)


def sample_weight(A: Any, value: Any) -> Argument:
    """The optional weights of A's rows. They have no say in the dtype."""
    value = None if value is None else target(A, value, "sample_weight").value
    return Argument(value, 1, infinite=True)


def faults(sample_weight: jax.Array | None, l2: jax.Array | None, *penalties: Any) -> Cases:
    """What can be wrong with the values of these arguments, any of which may be ``None``."""
    cases: Cases = ()
    if sample_weight is not None:
        unusable = (jnp.min(sample_weight) < 0) | (jnp.max(sample_weight) == 0)
        cases += ((unusable, Status.INVALID),)
    cases += tuple(
        (jnp.isinf(v).any(), Status.NON_FINITE) for v in jax.tree.leaves((sample_weight, l2))
    )
    return cases + tuple(((v < 0).any(), Status.INVALID) for v in jax.tree.leaves((l2, penalties)))
