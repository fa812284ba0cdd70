"""`jadmm.conic`, and the checks of its arguments."""

import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jadmm import driver, inputs
from jadmm.linalg.sparse.entries import Entries
from jadmm.problems import storage
from jadmm.problems.conic import sparse
from jadmm.problems.conic.cones import Cones
from jadmm.problems.conic.factor_free import FactorFreeConic, in_order
from jadmm.problems.conic.problem import Conic
from jadmm.problems.conic.state import ConicState
from jadmm.problems.qp import qp
from jadmm.solution import Solution

RELAXATION = 1.7


def conic(
    P: ArrayLike | None,
    q: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    cones: Cones,
    *,
    atol: chex.Numeric | None = None,
    rtol: chex.Numeric | None = None,
    max_iter: int = storage.MAX_ITER,
    rho: chex.Numeric | None = None,
    relaxation: chex.Numeric | None = RELAXATION,
    warm_start: chex.ArrayTree = None,
    history: bool = False,
    fallback: bool = True,
    system: str | None = None,
    smoothing: chex.Numeric | None = None,
) -> Solution:
    """Minimise ½xᵀPx + qᵀx subject to Ax + s = b, with s in the cones.

    Leading axes broadcast as in NumPy. With only zero and non-negative cones, this calls `qp`,
    whose tolerances and state then apply. P and A may be sparse arrays of SciPy or JAX.

    Args:
        P: Shape (..., n, n), positive semidefinite, or ``None``. Only its symmetric part counts.
        q: Shape (..., n).
        A: Shape (..., m, n).
        b: Shape (..., m). In a non-negative row, +∞ is no bound.
        cones: The `Cones` that the m rows fall into.
        atol: An instance has converged when each entry of Ax + s − b and of Px + q + Aᵀy is at
            most atol + rtol·(the size of its terms), and the gap at most atol + rtol·|objective|.
            The default is rtol/10 in the data's units for the first two, less for a row or a cost
            that is small beside the others, plus the rounding floor.
        rtol: The default is 1e-4 in float32 and 1e-9 in float64.
        max_iter: The limit on steps, of ADMM and of Newton's method together. With no factor,
            it is 100,000 unless it is given.
        rho: A fixed penalty for ADMM on the equilibrated problem. ``None`` adapts it.
        relaxation: Over-relaxation in (0, 2).
        warm_start: An earlier solution or its state. The data may have changed.
        history: Whether to record each check.
        fallback: With ``False`` only the fast loop is compiled. What it leaves is ``MAX_ITER``.
        system: As in `qp`.
        smoothing: As in `qp`. A semidefinite cone's barrier is log det, and a second-order cone's
            ½·log(t² − ‖u‖²). Exponential and power cones stay exact.

    Returns:
        A `Solution` in which `x` has shape (..., n), `z` is s, and `dual` is the y in the dual
        cones with Px + q + Aᵀy = 0. An infeasible instance has its proof in
        `state.primal_certificate`, and an unbounded one in `state.dual_certificate`.
    """
    if not isinstance(cones, Cones):
        raise TypeError(
            "cones must be a jadmm.Cones, such as Cones(zero=1, second_order=[3]), "
            f"not a {type(cones).__name__}."
        )
    storage.check_system(system)
    A = inputs.as_array_or_sparse("A", A, 2, "(..., m, n)")
    q, b = inputs.as_array("q", q, 1, "(..., n)"), inputs.as_array("b", b, 1, "(..., m)")
    P = None if P is None else inputs.as_array_or_sparse("P", P, 2, "(..., n, n)")
    _check_shapes(P, q, A, b, cones)
    relaxation = RELAXATION if relaxation is None else relaxation
    common: dict[str, Any] = dict(
        atol=atol,
        rtol=rtol,
        max_iter=max_iter,
        rho=rho,
        relaxation=relaxation,
        history=history,
        fallback=fallback,
        smoothing=smoothing,
    )
    if is_linear(cones):
        return _as_qp(P, q, A, b, cones.zero, warm_start=warm_start, system=system, **common)
    # An argument that may be infinite has no say in the dtype, so q speaks for b.
    vectors = {
        "q": driver.Argument(inputs.convert(q, _dtype(P, q, A, b)), 1),
        "b": driver.Argument(b, 1, infinite=True),
    }
    chosen = choose(P, A, cones, system, fixed_rho=rho is not None)
    options = inputs.options(**common | {"max_iter": storage.limit_on_steps(max_iter, chosen)})
    warm = inputs.warm_state(warm_start, ConicState)
    if isinstance(chosen, storage.FactorFree):
        storage.check_unsmoothed(smoothing)
        arguments = chosen.arguments(vectors, functools.partial(in_order, cones=cones))
        return driver.solve(FactorFreeConic, arguments, options, warm, cones=cones)
    kind: dict[str, Any] = {"cones": cones, "reframes": options.fallback}
    if chosen:
        squares = None if P is None else chosen.P
        values = {"A": driver.Argument(chosen.A, 1), "P": driver.Argument(squares, 1)}
        solution = driver.solve(Conic, values | vectors | chosen.pattern, options, warm, **kind)
        if not storage.deserves_dense(solution, A.shape, system, options):
            return solution
    A, P = inputs.as_array("A", A), None if P is None else inputs.as_array("P", P)
    matrices = {"A": driver.Argument(A, 2), "P": driver.Argument(P, 2)}
    return driver.solve(Conic, matrices | vectors, options, warm, **kind)


def _dtype(*data: Any) -> np.dtype:
    return inputs.working_dtype(*(np.zeros((), part.dtype) for part in data if part is not None))


def is_linear(cones: Cones) -> bool:
    """Whether a program with these cones is a QP."""
    return cones.rows == cones.zero + cones.nonnegative


def choose(
    P: Any, A: Any, cones: Cones, system: str | None, fixed_rho: bool = False
) -> storage.Sparse | storage.FactorFree | None:
    """`storage.choose` for these cones. It refuses what the system asked for cannot factor."""
    n = A.shape[-1]
    squares = Entries.none((n, n), A.dtype) if P is None else P
    if system is None and not (inputs.is_sparse(A) or inputs.is_sparse(P)):
        system = "dense" if storage.fits_dense(A.shape) else "factor_free"
    # Each instance has Newton's factors to itself, however many share the matrices.
    analyse = functools.partial(sparse.analyse, cones=cones)
    chosen = storage.choose(squares, A, system, 1, fixed_rho, analyse)
    if chosen is None:
        storage.check_dense("A", A.shape)
    return chosen


def check_factors(P: Any, A: Any, cones: Cones, system: str | None) -> None:
    """Refuse ahead of any call what each would refuse, for matrices with these patterns."""
    storage.check_system(system)
    if system is None or storage.fits_dense(A.shape):
        return
    if not is_linear(cones):
        choose(P, A, cones, system)
    elif not storage.choose(P or Entries.none((A.shape[-1],) * 2, A.dtype), A, system, 1, False):
        storage.check_dense("A", A.shape)


def _as_qp(P: Any, q: chex.Array, A: Any, b: chex.Array, zero: int, **options: Any) -> Solution:
    dtype, n = _dtype(P, q, A, b), q.shape[-1]
    b = inputs.convert(b, dtype)
    xp = jnp if isinstance(b, jax.Array) else np
    lower = xp.concatenate([b[..., :zero], xp.full_like(b[..., zero:], -np.inf)], -1)
    if P is None:
        is_never_dense = options["system"] == "factor_free" or not storage.fits_dense(A.shape)
        is_empty = inputs.is_sparse(A) or is_never_dense
        P = Entries.none((n, n), dtype) if is_empty else np.zeros((n, n), dtype)
    solution = qp(P, inputs.convert(q, dtype), A, lower, b, **options)
    return solution.replace(z=jnp.broadcast_to(b, solution.z.shape) - solution.z)


def _check_shapes(P: Any, q: chex.Array, A: Any, b: chex.Array, cones: Cones) -> None:
    m, n = A.shape[-2:]
    if m != cones.rows:
        remedy = "Pass A.T." if n == cones.rows else "A psd cone of order k takes k(k+1)/2."
        raise ValueError(f"A has {m} rows, but the cones take {cones.rows}. {remedy}")
    inputs.check_rows(A, b)
    if q.shape[-1] != n or n == 0:
        transposed = q.ndim > 1 and q.shape[-2] == n
        remedy = "Put a batch on the first axis: pass q.T." if transposed else "Give each one."
        raise ValueError(
            f"q has {q.shape[-1]} entries on its last axis, but A has {n} columns. {remedy}"
        )
    if P is not None and P.shape[-2:] != (n, n):
        raise ValueError(
            f"P must have shape (..., {n}, {n}) to match A's columns, but its shape is {P.shape}. "
            "For a linear objective, pass P=None."
        )
