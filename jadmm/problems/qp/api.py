"""`jadmm.qp`: check the shapes, broadcast, solve, and attach the derivatives."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm import inputs, loop
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.problems.qp.careful import QPState
from jadmm.problems.qp.derivative import differentiable
from jadmm.problems.qp.problem import Problem, as_bound
from jadmm.problems.qp.solve import solve
from jadmm.solution import Solution

RELAXATION = 1.7
# Past these, one dense factor takes seconds and a solve takes hundreds of them.
_MOST_VARIABLES, _MOST_ENTRIES = 5000, 50_000_000


def qp(
    P: Any,
    q: Any,
    A: Any,
    lower: Any,
    upper: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = 4000,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper.

    Leading axes broadcast as in NumPy. Factors are dense: a SciPy sparse matrix is converted, and
    more than 5000 variables or 50 million entries of A are refused.

    Args:
        P: Shape (..., n, n), positive semidefinite. Only its symmetric part counts.
        q: Shape (..., n).
        A: Shape (..., m, n), where m may be zero.
        lower: Shape (..., m), or one number for every row. −1e20 or less is −∞.
        upper: Likewise. A row with lower = upper is an equality.
        atol: An instance has converged when its primal residual, dual residual and duality gap
            are each at most atol + rtol·(the largest term in it). The default is 1e-5 in float32
            and 1e-9 in float64, less for data in small units, plus the rounding floor.
        rtol: The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: The limit on steps, of ADMM and of Newton's method together.
        rho: A fixed penalty for ADMM on the equilibrated problem. ``None`` adapts it, and first
            tries a quicker method that suits a positive definite P.
        relaxation: Over-relaxation in (0, 2).
        warm_start: An earlier solution or its state. The data may have changed.
        history: Whether to record each check.

    Returns:
        A `Solution` in which `x` has shape (..., n), `z` is Ax clipped to the bounds, and `dual`
        is the y with Px + q + Aᵀy = 0, positive at an upper bound. An infeasible instance has its
        proof in `state.primal_certificate`, and an unbounded one in `state.dual_certificate`.
    """
    for name, value in {"A": A, "lower": lower, "upper": upper}.items():
        if value is None:
            raise TypeError(
                f"{name} cannot be None. For no bound, pass lower=-np.inf or upper=np.inf. "
                "For no rows, pass A=np.zeros((0, n))."
            )
    _check_size(P=P, A=A)
    P, A = inputs.as_array("P", P, 2, "(..., n, n)"), inputs.as_array("A", A, 2, "(..., m, n)")
    q = inputs.as_array("q", q, 1, "(..., n)")
    lower, upper = inputs.as_array("lower", lower), inputs.as_array("upper", upper)
    warm = inputs.warm_state(warm_start, QPState)
    _check_size(P=P, A=A)
    _check_shapes(P, q, A, lower, upper, warm)
    options = inputs.options(
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        rho=rho,
        relaxation=RELAXATION if relaxation is None else relaxation,
        history=history,
    )
    convert = functools.partial(inputs.convert, dtype=inputs.working_dtype(P, q, A))
    if warm is not None:
        warm = jax.tree.map(convert, warm._replace(age=None))._replace(age=warm.age)
    return _qp(*map(convert, (P, q, A, lower, upper)), warm, options)


def _check_size(**matrices: Any) -> None:
    """Refuse by shape alone, before a sparse matrix is made dense."""
    for name, matrix in matrices.items():
        shape = tuple(getattr(matrix, "shape", ()))[-2:]
        if len(shape) == 2 and (shape[1] > _MOST_VARIABLES or math.prod(shape) > _MOST_ENTRIES):
            raise ValueError(
                f"{name} has shape {shape}, which is too large for qp's dense factors: the "
                f"limit is {_MOST_VARIABLES} variables and {_MOST_ENTRIES:,} entries. Use a "
                "sparse solver, such as PIQP or Clarabel."
            )


def _check_shapes(P: Any, q: Any, A: Any, lower: Any, upper: Any, warm: QPState | None) -> None:
    m, n = A.shape[-2], P.shape[-1]
    if P.shape[-2] != n or n == 0:
        raise ValueError(f"P must be square and not empty, but its shape is {P.shape}.")
    if q.shape[-1] != n:
        transposed = q.ndim > 1 and q.shape[-2] == n
        remedy = "Put a batch on the first axis: pass q.T." if transposed else "Make them equal."
        raise ValueError(
            f"q has {q.shape[-1]} entries on its last axis, but P has {n} columns. {remedy}"
        )
    if A.shape[-1] != n:
        remedy = "Pass A.T." if m == n else f"For no constraints, pass np.zeros((0, {n}))."
        raise ValueError(f"A has {A.shape[-1]} columns, but P has {n}. {remedy}")
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound.shape[-1:] not in ((), (1,)):
            inputs.check_rows(A, bound, name)
    if warm is not None and (np.shape(warm.x)[-1:], np.shape(warm.y)[-1:]) != ((n,), (m,)):
        raise ValueError(
            f"warm_start has x of shape {np.shape(warm.x)} and y of shape {np.shape(warm.y)}, "
            f"but A has {m} rows and {n} columns."
        )


@jax.jit
def _qp(
    P: Any, q: Any, A: Any, lower: Any, upper: Any, warm: QPState | None, options: inputs.Options
) -> Solution:
    batches = {
        "P": P.shape[:-2],
        "A": A.shape[:-2],
        "q": q.shape[:-1],
        "lower": lower.shape[:-1],
        "upper": upper.shape[:-1],
        "warm_start": () if warm is None else warm.age.shape,
    }
    count = math.prod(inputs.batch_shape(**batches))
    P, q, A, lower, upper, warm = loop.varying((P, q, A, lower, upper, warm))
    shared = math.prod(np.broadcast_shapes(batches["P"], batches["A"])) < count
    options = tree.cast(lax.stop_gradient(options), P.dtype)

    def instance(P: Any, A: Any, q: Any, lower: Any, upper: Any, warm: Any) -> Solution:
        m = len(A)
        problem = Problem(P, q, A, as_bound(lower, m), as_bound(upper, m))
        if m == 0:
            # One empty row with no bounds spares every reduction a special case.
            free = jnp.full(1, jnp.inf, P.dtype)
            problem = Problem(P, q, jnp.zeros_like(P[:1]), -free, free)
            warm = warm and _map_rows(lambda v: jnp.pad(v, (0, 1)), warm)
        fixed = lax.stop_gradient(((P, problem.A), (q, *problem[3:]), warm, options))
        # Knowing the sharing here saves tracing both ways.
        solution = solve(shared, *fixed) if count > 1 else loop.by_sharing(solve, *fixed)
        outputs = (solution.x, solution.z, solution.dual, solution.objective)
        x, z, y, objective = differentiable(
            problem, outputs, record.has_derivative(solution.status)
        )
        state = _map_rows(lambda v: v[:m], solution.state)
        return solution.replace(x=x, z=z[:m], dual=y[:m], objective=objective, state=state)

    with jax.default_matmul_precision("highest"):
        return loop.broadcast(instance, (P, A, q, lower, upper, warm), list(batches.values()))


def _map_rows(fn: Any, state: QPState) -> QPState:
    names = ("z", "y", "rho", "primal_certificate")
    return state._replace(**{name: fn(getattr(state, name)) for name in names})
