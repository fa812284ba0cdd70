"""scikit-learn's `Lasso` and `ElasticNet`, fitted by `jadmm.lasso`."""

import warnings
from typing import Any, Self

import jax
import numpy as np

from jadmm.problems.lasso.api import LassoState, lasso
from jadmm.solution import Solution, Status
from jadmm.target import able_to_solve

try:
    from sklearn import linear_model
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_array, validate_data
except ImportError as error:
    raise ImportError(
        "jadmm.interop.sklearn needs scikit-learn 1.6 or later. In your clone of jadmm, run: "
        'pip install ".[sklearn]"'
    ) from error

__all__ = ["ElasticNet", "Lasso"]

# Each new shape compiles again, so data are padded with zeros. A matrix of this many entries
# costs next to nothing to solve, so all smaller ones may as well share its program.
_FREE_ENTRIES, _FREE_COLUMNS, _FREE_TARGETS = 2**14, 32, 8


class ElasticNet(linear_model.ElasticNet):
    """Minimise ‖y−Xw‖²/(2·n_samples) + alpha·l1_ratio·‖w‖₁ + alpha·(1−l1_ratio)·‖w‖²/2.

    Parameters and attributes are those of `sklearn.linear_model.ElasticNet`, except that:

    - `max_iter` and `n_iter_` count ADMM steps.
    - `tol` bounds the duality gap over the objective: by tol² in float64, since the error in the
      coefficients goes as the gap's square root, and by tol in float32.
    - `precompute`, `copy_X`, `selection` and `random_state` have no effect. X is never changed.
    - A sparse X is made dense.

    Several targets are solved as one batch. float64 data are solved in float64 whether or not
    JAX's x64 mode is on.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit the coefficients and the intercept.

        Args:
            X: Shape (n_samples, n_features): an array, a data frame or a sparse matrix.
            y: Shape (n_samples,) or (n_samples, n_targets).
            sample_weight: One number or shape (n_samples,), at least 0. Only ratios matter.
            check_input: Has no effect: the input is always checked.
        """
        self._validate_params()
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            multi_output=True,
            y_numeric=True,
        )
        X, y = (a.toarray() if hasattr(a, "toarray") else a for a in (X, y))
        y = y.astype(X.dtype)
        shares = _shares(sample_weight, len(X)).astype(X.dtype)
        A, X_mean = _standardised(X, shares, self.fit_intercept)
        b, y_mean = _standardised(y, shares, self.fit_intercept)
        b = b.reshape(len(b), -1).T

        solution = self._solve(A, b)
        coef, gap, steps, status = (
            np.array(field)[: len(b)]
            for field in (solution.x, solution.gap, solution.iterations, solution.status)
        )
        _report(status)
        which = 0 if len(b) == 1 else slice(None)
        self.coef_ = coef[which, : X.shape[1]]
        self.dual_gap_, self.n_iter_ = gap[which], steps[which].tolist()
        self.intercept_ = y_mean - self.coef_ @ X_mean if self.fit_intercept else 0.0
        self._state = solution.state if self.warm_start else None
        return self

    def _solve(self, A: np.ndarray, b: np.ndarray) -> Solution:
        columns = _bucket(A.shape[1], _FREE_COLUMNS)
        rows = _bucket(len(A), _FREE_ENTRIES // columns)
        targets = 1 if len(b) == 1 else _bucket(len(b), _FREE_TARGETS)
        # The padding keeps a penalty even if alpha is zero, so that it stays out of the support.
        weights = np.where(np.arange(columns) < A.shape[1], self.alpha * self.l1_ratio, np.inf)
        with able_to_solve(A.dtype):
            solution = lasso(
                _padded(A, (rows, columns)),
                _padded(b, (targets, rows)),
                1.0,
                weights=weights,
                l2=self.alpha * (1 - self.l1_ratio),
                positive=self.positive,
                rtol=self.tol**2 if A.dtype == np.float64 else self.tol,
                max_iter=self.max_iter,
                warm_start=self._start((len(b), A.shape[1]), (targets, columns)),
            )
            return jax.device_get(solution)

    def _start(self, shape: tuple[int, int], padded: tuple[int, int]) -> LassoState:
        """The last fit, or NaN, which starts afresh with the same compiled program."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return LassoState._make(np.full(size, np.nan) for size in (padded, padded, padded[:1]))
        coef = np.atleast_2d(self.coef_)
        if coef.shape != shape:
            raise ValueError(
                f"warm_start=True, but the last fit had {coef.shape} targets and features, and "
                f"this one has {shape}. Set warm_start=False, or clone the estimator."
            )
        x, state = _padded(coef, padded), getattr(self, "_state", None)
        if state is None or not np.array_equal(state.x, x):
            return LassoState._make((x, x, np.ones(len(x))))
        return state


class Lasso(linear_model.Lasso, ElasticNet):
    """Minimise ‖y−Xw‖²/(2·n_samples) + alpha·‖w‖₁.

    Parameters and attributes are those of `sklearn.linear_model.Lasso`, with the exceptions that
    `ElasticNet` lists.
    """


def _shares(sample_weight: Any, count: int) -> np.ndarray:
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


def _standardised(data: np.ndarray, shares: np.ndarray, centre: bool) -> tuple[np.ndarray, Any]:
    """Rows less their weighted mean and scaled by the root of their share, and that mean."""
    mean = None
    if centre:
        # Taking a sample away first turns a constant column into exact zeros.
        sample = data[np.argmax(shares)]
        data = data - sample
        rest = shares @ data
        data, mean = data - rest, sample + rest
    return (data.T * np.sqrt(shares)).T, mean


def _bucket(size: int, least: int) -> int:
    """The next size of the form 2ᵏ or 1.5·2ᵏ, so that padding adds at most half."""
    size = max(size, least)
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if size <= power * 3 // 4 else power


def _padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)])


def _report(status: np.ndarray) -> None:
    if np.isin(status, (Status.NON_FINITE, Status.INVALID)).any():
        raise ValueError("The fit overflowed its dtype. Rescale X and y, or use float64.")
    remedies = {
        Status.MAX_ITER: "reached max_iter. Raise max_iter, alpha or tol.",
        Status.STALLED: "stalled at the limit of the dtype. Raise tol, or use float64.",
    }
    for cause, remedy in remedies.items():
        if count := np.sum(status == cause):
            message = f"The fit did not converge: {count} of {len(status)} targets {remedy}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
