"""Which matrices stay sparse, and their way to the driver."""

import math
from typing import Any

import numpy as np

from jadmm import driver, inputs
from jadmm.driver import Argument
from jadmm.linalg.compressed import ByColumns
from jadmm.problems import row_weights
from jadmm.problems.intercept import with_intercept
from jadmm.problems.sparse.problem import SparseFit
from jadmm.solution import Solution

# Factors and shared products repay a dense copy that is small, or a few times the sparse one.
_SMALL, _FILL = 2**21, 8


def suits(A: Any, rho: Any = None) -> bool:
    """Whether A is one real sparse matrix that should stay so. A fixed rho asks for a factor."""
    if not inputs.is_sparse(A) or len(A.shape) != 2 or rho is not None:
        return False
    size, stored = math.prod(A.shape), A.nnz if hasattr(A, "nnz") else A.data.size
    dense = size <= min(max(_SMALL, _FILL * stored), inputs.MOST_DENSE)
    return not dense and not np.issubdtype(A.dtype, np.complexfloating)


def solve(
    kind: type[SparseFit],
    A: Any,
    data: dict[str, Argument],
    guess: Argument,
    options: inputs.Options,
    positive: bool,
    intercept: bool,
) -> Solution:
    """`data` holds b, lam, weights, l2 and sample_weight, and `guess` the x of a warm start."""
    matrix, n = ByColumns.of("A", A), A.shape[1]
    if guess.value is not None and np.shape(guess.value)[-1:] not in ((n,), (n + 1,)):
        raise ValueError(
            f"warm_start has x of shape {np.shape(guess.value)}, but A has {n} columns."
        )
    places = {"A's rows": matrix.rows, "A's columns": matrix.columns, "A's starts": matrix.starts}
    data = {
        "A": Argument(matrix.entries, 1),
        **{name: Argument(a, 1, screened=False, indices=True) for name, a in places.items()},
        **data,
        "warm_start.x": guess,
    }
    data[row_weights.COUNTED] = row_weights.counted_rows(data["A"], data["sample_weight"])
    structure = {"size": tuple(A.shape), "positive": positive, "intercept": intercept}
    return with_intercept(driver.solve(kind, data, options, None, **structure))
