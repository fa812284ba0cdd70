"""`jadmm.lasso`: check the data, scale it, solve, and return to the user's units."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm import inputs, loop
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.problems.lasso.derivative import differentiable
from jadmm.problems.lasso.scaled import Columns, Scaled
from jadmm.problems.lasso.solve import MAX_ITER, RELAXATION, solve
from jadmm.solution import History, Solution, Status


class LassoState(NamedTuple):
    """The answer x and ADMM's iterate w = z + u, in the user's units, and the scaled rho."""

    x: Any
    w: jax.Array
    rho: jax.Array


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
    A = inputs.as_array("A", A, 2, "(..., m, n)")
    b = inputs.as_array("b", b, 1, "(..., m)")
    inputs.check_rows(A, b)
    n = A.shape[-1]
    if 0 in A.shape[-2:]:
        raise ValueError(
            f"A must have at least one row and one column, but its shape is {A.shape}."
        )
    lam, l2 = inputs.as_array("lam", lam), inputs.as_array("l2", l2)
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
    convert = functools.partial(inputs.convert, dtype=inputs.working_dtype(A, b))
    data = jax.tree.map(convert, (A, b, lam, weights, l2, warm))
    solution = _lasso(*data, options, inputs.flag("positive", positive))
    # A compiled function would copy an array that it returns more than once.
    return solution.replace(z=solution.x, state=solution.state._replace(x=solution.x))


@functools.partial(jax.jit, static_argnames="positive")
def _lasso(
    A: Any,
    b: Any,
    lam: Any,
    weights: Any,
    l2: Any,
    warm: Any,
    options: inputs.Options,
    positive: bool,
) -> Solution:
    batches = {
        "A": A.shape[:-2],
        "b": b.shape[:-1],
        "lam": lam.shape,
        "weights": () if weights is None else weights.shape[:-1],
        "l2": () if l2 is None else l2.shape,
        "warm_start": () if warm is None else warm.rho.shape,
    }
    count = np.prod(inputs.batch_shape(**batches))
    options = tree.cast(lax.stop_gradient(options), A.dtype)

    def instance(*args: Any) -> Solution:
        forward = functools.partial(_forward, positive=positive)
        fixed = lax.stop_gradient((*args, options))
        if count > 1:
            # Knowing the sharing here saves tracing both ways.
            solution, scale = forward(bool(np.prod(batches["A"]) < count), *fixed)
        else:
            solution, scale = loop.by_sharing(forward, *fixed)
        outputs = (solution.x, solution.dual, solution.objective)
        usable = record.has_derivative(solution.status)
        x, dual, objective = differentiable(args[:5], positive, scale, outputs, usable)
        return solution.replace(x=x, dual=dual, objective=objective)

    with jax.default_matmul_precision("highest"):
        return loop.broadcast(
            instance, loop.varying((A, b, lam, weights, l2, warm)), list(batches.values())
        )


def _forward(
    shared: bool,
    A: jax.Array,
    b: jax.Array,
    lam: jax.Array,
    weights: jax.Array | None,
    l2: jax.Array | None,
    warm: LassoState | None,
    options: inputs.Options,
    *,
    positive: bool,
) -> tuple[Solution, jax.Array]:
    columns = Columns.of(A, shared)
    problem = Scaled.of(columns, b, lam, weights, l2, positive)
    penalties = jax.tree.leaves((lam, weights, l2))
    finite = columns.finite & jnp.isfinite(problem.b_squared + (0 if l2 is None else l2))
    status = record.first_status(
        (~(finite & tree.every([~jnp.isnan(leaf) for leaf in penalties])), Status.NON_FINITE),
        (~(options.valid() & tree.every([leaf >= 0 for leaf in penalties])), Status.INVALID),
    )
    scale, unit = columns.scale, problem.unit
    x_unit, y_unit = unit * scale, unit / scale
    scaled_warm = None
    if warm is not None:
        scaled_warm = (warm.x / x_unit, warm.w / x_unit, warm.rho)
    end, iterations = solve(problem, options, scaled_warm, status)

    best, history = end.best, end.history
    objective = problem.objective(best.x) if columns.prefers_gram else best.objective
    if history is not None:
        history = History(
            history.iterations,
            history.primal_residual,
            history.dual_residual * unit,
            history.objective * unit * unit,
            history.gap * unit * unit,
        )
    poison = jnp.where(record.has_failed(end.status), jnp.nan, jnp.ones((), A.dtype))
    x = best.x * x_unit * poison
    solution = Solution(
        x=x,
        z=None,
        dual=best.y * y_unit * poison,
        objective=objective * unit * unit * poison,
        status=end.status,
        iterations=iterations,
        primal_residual=0 * poison,
        dual_residual=best.residual * unit * poison,
        gap=best.gap * unit * unit * poison,
        state=LassoState(None, end.w * x_unit, end.rho),
        history=history,
    )
    return solution, scale
