"""From an estimator's data to `lasso` and back, in shapes that few programs serve."""

import warnings
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array

from jadmm import inputs
from jadmm.problems import sparse
from jadmm.problems.lasso.api import LassoState, lasso
from jadmm.solution import Solution, Status
from jadmm.target import able_to_solve

#: What `validate_data` is told.
FORMATS = {"accept_sparse": ("csc", "csr"), "dtype": [np.float64, np.float32], "y_numeric": True}

# Each new shape compiles again, so data are padded with zeros. A matrix of this many entries
# costs next to nothing to solve, so all smaller ones may as well share its program.
_FREE_ENTRIES, _FREE_COLUMNS, _FREE_TARGETS = 2**14, 32, 8


def check_unmasked(**data: Any) -> None:
    """Refuse masked entries, whose mask scikit-learn's own checks would drop."""
    for name, value in data.items():
        inputs.check_unmasked(name, value)


def without_fillers(data: Any, shares: np.ndarray) -> Any:
    """Dense data with zeros in the rows of no weight, where any value might overflow."""
    if shares.all() or not isinstance(data, np.ndarray):
        return data
    return np.where(shares > 0, data.T, 0).T


def as_matrix(X: Any) -> Any:
    """X, made dense unless `lasso` would keep it sparse."""
    return X.toarray() if hasattr(X, "toarray") and not sparse.suits(X) else X


def shares(sample_weight: Any, count: int) -> np.ndarray:
    """The samples' weights, scaled to a sum of one."""
    weights = 1.0 if sample_weight is None else sample_weight
    if np.isscalar(weights):
        weights = np.full(count, weights)
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {count} rows. "
            "Give one weight for each row."
        )
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("sample_weight must have no negative entry, and must not be all zero.")
    return weights / weights.sum()


def centred(data: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows less their weighted mean, and that mean."""
    # Taking a sample away first turns a constant column into exact zeros.
    sample = data[np.argmax(shares)]
    data = data - sample
    rest = shares @ data
    return data - rest, sample + rest


def padded_shape(X: Any, targets: int = 1) -> tuple[int, int, int]:
    """The rows, columns and targets that a fit is solved with."""
    (m, n), targets = X.shape, 1 if targets == 1 else _bucket(targets, _FREE_TARGETS)
    if not isinstance(X, np.ndarray):
        return m, n, targets
    columns = _bucket(n, _FREE_COLUMNS)
    return _bucket(m, _FREE_ENTRIES // columns), columns, targets


def padded(array: Any, *shape: int) -> Any:
    """The array with its last axes grown to `shape` by zeros."""
    growth = np.subtract(shape, array.shape[array.ndim - len(shape) :])
    widths = [(0, 0)] * (array.ndim - len(shape)) + [(0, more) for more in growth]
    return np.pad(array, widths) if growth.any() else array


def cold(*shape: int) -> LassoState:
    """A state of NaN, which starts afresh with the program that a warm start compiles."""
    return LassoState._make(np.full(size, np.nan) for size in (shape, shape, shape[:-1]))


def solve(model: Any, A: Any, b: np.ndarray, n: int, lam: Any, **keywords: Any) -> Solution:
    """`lasso` with the model's settings, in NumPy. Columns after the first n are padding."""
    # The padding keeps a penalty even if lam is zero, so that it stays out of the support.
    lam = np.asarray(lam, A.dtype)
    real = np.arange(A.shape[1]) < n
    weights = np.where(real, np.any(lam > 0), np.inf)
    with able_to_solve(A.dtype):
        rtol = model.tol**2 if A.dtype == np.float64 else model.tol
        options = {"positive": model.positive, "rtol": rtol, "max_iter": model.max_iter}
        lam = lam if np.any(lam > 0) else np.ones_like(lam)
        return jax.device_get(lasso(A, b, lam, weights=weights, **options, **keywords))


def report(status: np.ndarray, what: str) -> None:
    """Raise or warn unless all of `what` converged."""
    if np.isin(status, (Status.NON_FINITE, Status.INVALID)).any():
        raise ValueError("The fit overflowed its dtype. Rescale X and y, or use float64.")
    remedies = {
        Status.MAX_ITER: "reached max_iter. Raise max_iter, alpha or tol.",
        Status.STALLED: "stalled at the limit of the dtype. Raise tol, or use float64.",
    }
    for cause, remedy in remedies.items():
        if count := np.sum(status == cause):
            message = f"The fit did not converge: {count} of {status.size} {what} {remedy}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _bucket(size: int, least: int) -> int:
    """The next size of the form 2ᵏ or 1.5·2ᵏ, so that padding adds at most half."""
    size = max(size, least)
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if size <= power * 3 // 4 else power
