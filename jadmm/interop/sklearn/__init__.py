"""scikit-learn's lasso and elastic net, with and without cross-validation, fitted by `lasso`."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jadmm.interop.sklearn needs scikit-learn 1.6 or later. In your clone of jadmm, run: "
        'pip install ".[sklearn]"'
    ) from error

from jadmm.interop.sklearn.estimators import ElasticNet, Lasso
from jadmm.interop.sklearn.selection import ElasticNetCV, LassoCV

__all__ = ["ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"]
