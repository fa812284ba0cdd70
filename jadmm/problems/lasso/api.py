"""`jadmm.lasso`: check the arguments, and hand them to the driver."""

from typing import Any

import numpy as np

from jadmm import driver, inputs
from jadmm.driver import Argument
from jadmm.methods.relaxed import RELAXATION
from jadmm.problems import shapes
from jadmm.problems.lasso import path
from jadmm.problems.lasso.problem import Lasso, LassoState
from jadmm.problems.splitting import MAX_ITER
from jadmm.solution import Solution

__all__ = ["LassoState", "lasso"]


def lasso(
    A: Any,
    b: Any,
    lam: Any,
    *,
    weights: Any = None,
    l2: Any = 0,
    positive: bool = False,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ½‖Ax−b‖² + lam·Σ wᵢ|xᵢ| + (l2/2)‖x‖².

    Leading axes broadcast as in NumPy. A matrix that a batch shares is factored once.

    Args:
        A: Shape (..., m, n).
        b: Shape (..., m).
        lam: Shape (...), at least 0.
        weights: Shape (..., n), at least 0. The default is 1.
        l2: Shape (...), at least 0.
        positive: Whether to require x ≥ 0.
        atol: An instance has converged when its duality gap is at most atol + rtol·objective.
            The default is the rounding floor of that instance's gap.
        rtol: The default is 1e-4 in float32 and 1e-8 in float64.
        max_iter: The limit on steps.
        rho: A fixed penalty, for columns scaled to unit norm. ``None`` adapts it per instance.
        relaxation: Over-relaxation in (0, 2).
        warm_start: An earlier solution or its state. The data may have changed.
        history: Whether to record each check.

    Returns:
        A `Solution` in which `x` has shape (..., n) and exact zeros, `z` is `x`, `dual` is
        Aᵀ(b−Ax) − l2·x, and `dual_residual` is the largest violation of the optimality conditions.
    """
    data = {name: a._replace(screened=False) for name, a in shapes.system(A, b).items()}
    n = np.shape(data["A"].value)[-1]
    l2 = inputs.as_array("l2", l2)
    if weights is not None:
        weights = inputs.as_array("weights", weights)
        if weights.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(
                f"weights has {weights.shape[-1]} entries on its last axis, but A has {n} columns. "
                "Give one weight for each column."
            )
    warm = inputs.warm_state(warm_start, LassoState)
    if warm is not None and np.shape(warm.x)[-1:] != (n,):
        raise ValueError(f"warm_start has x of shape {np.shape(warm.x)}, but A has {n} columns.")
    relaxation = RELAXATION if relaxation is None else relaxation
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    if isinstance(l2, np.ndarray) and l2.shape == () and l2 == 0:
        l2 = None
    data["lam"] = shapes.penalty("lam", lam)
    data["weights"] = Argument(weights, min(np.ndim(weights), 1), infinite=True)
    data["l2"] = Argument(l2, 0, infinite=True)
    others = [a.batch for name, a in data.items() if name != "lam"]
    data["warm_start.x"] = Argument(warm and warm.x, 1, infinite=True, screened=False)
    levels = path.levels(data["lam"].value, others)
    data["the path of lam"] = Argument(levels, 1, infinite=True, screened=False)
    return driver.solve(Lasso, data, options, warm, positive=inputs.flag("positive", positive))
