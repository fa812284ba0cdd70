"""`LassoCV` and `ElasticNetCV`, which fit every fold and every alpha in one batch."""

import numbers
from typing import Any, Self

import numpy as np
import sklearn
from sklearn import linear_model
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing
from sklearn.utils.validation import validate_data

from jadmm.interop.sklearn import fitting
from jadmm.interop.sklearn.estimators import ElasticNet

# A batch holds several vectors for each fit. Past this many entries of one, alphas go in groups.
_MOST_ENTRIES = 2**24
_SETTINGS = ("fit_intercept", "positive", "tol", "max_iter")


class ElasticNetCV(linear_model.ElasticNetCV):
    """An `ElasticNet` whose alpha and l1_ratio have the least mean squared error on held-out rows.

    Parameters and attributes are those of `sklearn.linear_model.ElasticNetCV`, with the exceptions
    that `ElasticNet` lists. `n_jobs` and `verbose` have no effect. The folds share X, and differ
    only in their rows' weights.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose by cross-validation, and fit all the rows with that choice.

        Args:
            X: Shape (n_samples, n_features): an array, a data frame or a sparse matrix.
            y: Shape (n_samples,).
            sample_weight: One number or shape (n_samples,), at least 0. It weighs the errors on
                held-out rows too.
            **params: For the splitter, such as `groups`, if metadata routing is on.
        """
        return _fit(self, X, y, sample_weight, params)


class LassoCV(linear_model.LassoCV):
    """A `Lasso` whose alpha has the least mean squared error on held-out rows.

    Parameters and attributes are those of `sklearn.linear_model.LassoCV`. See `ElasticNetCV`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """As `ElasticNetCV.fit`."""
        return _fit(self, X, y, sample_weight, params)


def _fit(model: Any, X: Any, y: Any, sample_weight: Any, params: dict[str, Any]) -> Any:
    model._validate_params()
    ratios = _ratios(getattr(model, "l1_ratio", 1))
    fitting.check_unmasked(X=X, y=y, sample_weight=sample_weight)
    X, y = validate_data(model, X, y, **fitting.FORMATS)
    X = fitting.as_matrix(X)
    shares = fitting.shares(sample_weight, len(y))
    train, test = _folds(_splits(model, X, y, sample_weight, params), shares)
    y = fitting.without_fillers(y, shares).astype(X.dtype)
    alphas = _grid(model, X, y, shares, ratios)

    groups = -(-alphas.size * len(train) * max(X.shape) // _MOST_ENTRIES)
    parts = np.array_split(alphas, min(groups, alphas.shape[1]), axis=1)
    found = [_errors(model, X, y, train, test, part, ratios) for part in parts]
    errors, status = (np.concatenate(field, axis=2) for field in zip(*found, strict=True))
    fitting.report(status, "fits to folds")
    best = np.unravel_index(np.argmin(errors.mean(0)), alphas.shape)
    model.mse_path_, model.alpha_ = np.squeeze(np.moveaxis(errors, 0, -1)), alphas[best]
    model.alphas_ = alphas if len(ratios) > 1 and _count(model) else alphas[0]
    if hasattr(model, "l1_ratio"):
        model.l1_ratio_ = ratios[best[0]]

    settings = {name: getattr(model, name) for name in _SETTINGS}
    final = ElasticNet(alphas[best], l1_ratio=ratios[best[0]], **settings).fit(X, y, shares)
    for name in ("coef_", "intercept_", "dual_gap_", "n_iter_"):
        setattr(model, name, getattr(final, name))
    return model


def _ratios(l1_ratio: Any) -> np.ndarray:
    """The values to try. scikit-learn checks one number, but not the entries of a list."""
    ratios = np.ravel(l1_ratio)
    numeric = ratios.size and all(isinstance(ratio, numbers.Real) for ratio in ratios)
    if not numeric or not ((ratios >= 0) & (ratios <= 1)).all():
        raise ValueError(
            f"l1_ratio must be a number from 0 to 1, or a list of one or more, not {l1_ratio!r}."
        )
    return ratios


def _count(model: Any) -> int | None:
    """The length of the grid, unless the user gave its values. Before 1.7 it was `n_alphas`."""
    if isinstance(model.alphas, numbers.Integral):
        return int(model.alphas)
    if model.alphas is not None and not isinstance(model.alphas, str):
        return None
    count = getattr(model, "n_alphas", None)
    return int(count) if isinstance(count, numbers.Integral) else 100


def _grid(model: Any, X: Any, y: np.ndarray, shares: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Falling alphas for each l1_ratio, by default from the least that leaves every weight zero."""
    if (count := _count(model)) is None:
        alphas = np.sort(np.ravel(model.alphas).astype(float))[::-1]
        if not alphas.size or not ((alphas >= 0) & (alphas < np.inf)).all():
            raise ValueError(
                "alphas must hold at least one value, and none that is negative or infinite."
            )
        return np.tile(alphas, (len(ratios), 1))
    if not (ratios > 0).all():
        raise ValueError("With l1_ratio=0 no alpha makes every weight zero, so give the alphas.")
    pull = X.T @ (shares * (fitting.centred(y, shares)[0] if model.fit_intercept else y))
    tops = np.max(pull if model.positive else np.abs(pull), initial=0)[None] / ratios
    least = np.finfo(float).resolution
    return np.where(tops[:, None] > least, np.outer(tops, np.geomspace(1, model.eps, count)), least)


def _splits(model: Any, X: Any, y: np.ndarray, sample_weight: Any, params: dict[str, Any]) -> Any:
    """The training and test rows, from a splitter that is given the metadata that it requests."""
    routing = sklearn.get_config()["enable_metadata_routing"]
    if params and not routing:
        raise ValueError(
            f"fit takes {', '.join(params)} only after "
            "sklearn.set_config(enable_metadata_routing=True). Or pass the splits as cv."
        )
    splitter = check_cv(model.cv)
    if routing and get_routing_for_object(splitter).consumes("split", ["sample_weight"]):
        params = params | {"sample_weight": sample_weight}
    routed = process_routing(model, "fit", **params).splitter.split if params else {}
    return splitter.split(X, y, **routed)


def _folds(splits: Any, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each fold, the rows' shares in its fit, and in its error."""
    m = len(shares)
    index = np.arange(m)
    counts = [[np.bincount(index[rows], minlength=m) for rows in split] for split in splits]
    weights = np.reshape(counts, (-1, 2, m)) * shares
    if not weights.size or not weights.any(-1).all():
        raise ValueError("cv must give folds whose training and test rows each have some weight.")
    train, test = np.swapaxes(weights / weights.sum(-1, keepdims=True), 0, 1)
    return train, test


def _errors(
    model: Any,
    X: Any,
    y: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    alphas: np.ndarray,
    ratios: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The held-out error and the status of every fit, by fold, l1_ratio and alpha."""
    (rows, columns, _), n = fitting.padded_shape(X), X.shape[1]
    l2 = alphas * (1 - ratios[:, None])
    solution = fitting.solve(
        model,
        fitting.padded(X, rows, columns),
        fitting.padded(y, rows),
        n,
        alphas * ratios[:, None],
        l2=l2 if l2.any() else 0,
        intercept=model.fit_intercept,
        sample_weight=fitting.padded(train, rows)[:, None, None],
    )
    errors = np.empty(solution.status.shape)
    for k, shares in enumerate(test):
        held_out = np.flatnonzero(shares)
        misses = X[held_out] @ solution.x[k, ..., :n].reshape(-1, n).T - y[held_out, None]
        misses += solution.intercept[k].ravel() if model.fit_intercept else 0
        errors[k] = (shares[held_out] @ misses**2).reshape(alphas.shape)
    return errors, np.asarray(solution.status)
