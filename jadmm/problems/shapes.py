"""Checks on the shapes that several problems take."""

from typing import Any

from jadmm import inputs
from jadmm.driver import Argument


def matrix(name: str, value: Any, meaning: str = "(..., m, n)") -> Any:
    """A matrix that is not empty, or a batch of them."""
    value = inputs.as_array(name, value, 2, meaning)
    if 0 in value.shape[-2:]:
        raise ValueError(
            f"{name} must have at least one row and one column, but its shape is {value.shape}."
        )
    return value


def square(name: str, value: Any) -> Any:
    """A square matrix, or a batch of them."""
    value = matrix(name, value, "(..., n, n)")
    if value.shape[-1] != value.shape[-2]:
        raise ValueError(
            f"{name} must be square, but its shape is {value.shape}. For samples in the rows of "
            "X, pass their covariance: np.cov(X, rowvar=False)."
        )
    return value


def system(A: Any, b: Any, name: str = "b") -> dict[str, Argument]:
    """A matrix and a vector with an entry for each of its rows, as `driver.solve` takes them."""
    A, b = matrix("A", A), inputs.as_array(name, b, 1, "(..., m)")
    inputs.check_rows(A, b, name)
    return {"A": Argument(A, 2), name: Argument(b, 1)}


def penalty(name: str, value: Any) -> Argument:
    """One number for each instance, which may be infinite."""
    return Argument(inputs.as_array(name, value), 0, infinite=True)
