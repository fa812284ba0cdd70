"""scikit-learn's `Lasso` and `ElasticNet`, fitted by `jadmm.lasso`."""

from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.utils.validation import validate_data

from jadmm.interop.sklearn import fitting
from jadmm.problems.lasso.api import LassoState


class ElasticNet(linear_model.ElasticNet):
    """Minimise ‖y−Xw‖²/(2·n_samples) + alpha·l1_ratio·‖w‖₁ + alpha·(1−l1_ratio)·‖w‖²/2.

    Parameters and attributes are those of `sklearn.linear_model.ElasticNet`, except that:

    - `max_iter` and `n_iter_` count the steps of `jadmm.lasso`.
    - `tol` bounds the duality gap over the objective: by tol² in float64, since the error in the
      coefficients goes as the gap's square root, and by tol in float32.
    - `precompute`, `copy_X`, `selection` and `random_state` have no effect. X is never changed.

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
        fitting.check_unmasked(X=X, y=y, sample_weight=sample_weight)
        X, y = validate_data(self, X, y, multi_output=True, **fitting.FORMATS)
        X, y = fitting.as_matrix(X), y.toarray() if hasattr(y, "toarray") else y
        (m, n), shares = X.shape, fitting.shares(sample_weight, len(y)).astype(X.dtype)
        X, y = (fitting.without_fillers(data, shares) for data in (X, y))
        b, means = y.astype(X.dtype).reshape(m, -1), None
        rows, columns, targets = fitting.padded_shape(X, count := b.shape[1])
        keywords = {"intercept": self.fit_intercept, "sample_weight": shares}
        if isinstance(X, np.ndarray):  # One program then serves every kind of fit.
            if self.fit_intercept:
                (X, b), means = zip(*(fitting.centred(v, shares) for v in (X, b)), strict=True)
            X, b, keywords = X * np.sqrt(shares)[:, None], b * np.sqrt(shares)[:, None], {}

        solution = fitting.solve(
            self,
            fitting.padded(X, rows, columns),
            fitting.padded(b.T, targets, rows),
            n,
            self.alpha * self.l1_ratio,
            l2=self.alpha * (1 - self.l1_ratio),
            warm_start=self._start((count, n), (targets, columns)),
            **keywords,
        )
        fitting.report(np.asarray(solution.status)[:count], "targets")
        which = 0 if count == 1 else slice(count)
        self.coef_ = np.array(solution.x[which, :n])
        self.dual_gap_, self.n_iter_ = (
            np.array(solution.gap)[which],
            solution.iterations[which].tolist(),
        )
        self.intercept_: Any = 0.0
        if self.fit_intercept:
            found = (
                solution.intercept[:count] if means is None else means[1] - self.coef_ @ means[0]
            )
            self.intercept_ = np.array(found) if y.ndim > 1 else found[0]
        self._state = solution.state if self.warm_start else None
        return self

    def _start(self, shape: tuple[int, int], padded: tuple[int, int]) -> LassoState:
        """The last fit, if `warm_start` asks for it."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return fitting.cold(*padded)
        coef = np.atleast_2d(self.coef_)
        if coef.shape != shape:
            raise ValueError(
                f"warm_start=True, but the last fit had {coef.shape} targets and features, and "
                f"this one has {shape}. Set warm_start=False, or clone the estimator."
            )
        x, state = fitting.padded(coef, *padded), getattr(self, "_state", None)
        if state is None or not np.array_equal(state.x, x):
            return LassoState._make((x, x, np.ones(len(x))))
        return state


class Lasso(linear_model.Lasso, ElasticNet):
    """Minimise ‖y−Xw‖²/(2·n_samples) + alpha·‖w‖₁.

    Parameters and attributes are those of `sklearn.linear_model.Lasso`, with the exceptions that
    `ElasticNet` lists.
    """
