"""Run any method to a `Solution`: loop, stop, and attach the derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import implicit, inputs, loop
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.methods.method import Method, Report, Residuals
from jadmm.pytree import as_leaf
from jadmm.solution import History, Solution, Status

MAX_ITER = 10_000
BURST = 8
# Convergence is guaranteed only once the step size has stopped changing.
_ADAPT_UNTIL = 1000
# A residual within this many roundings of its terms is noise. It must stay there for several
# checks, since a step size that is far too small also makes the iterates stand still.
_FLOOR, _PATIENCE = 16, 4


class _Progress(NamedTuple):
    state: Any
    status: jax.Array
    primal: jax.Array
    dual: jax.Array
    at_floor: jax.Array
    history: History | None


def solve(
    kind: type[Method], arguments: dict[str, Any], x0: Any, options: inputs.Options, warm_start: Any
) -> Solution:
    """Solve one instance with ``kind(**arguments)``, compiled once for each structure and shape."""
    x0 = jax.tree.map(lambda leaf: inputs.as_array("x0", leaf), as_leaf(x0))
    if not jax.tree.leaves(x0):
        raise TypeError("x0 must be an array or a pytree of arrays: it gives the shape and dtype.")
    x0 = jax.tree.map(functools.partial(inputs.convert, dtype=inputs.working_dtype(x0)), x0)
    leaves, structure = jax.tree.flatten({name: as_leaf(arg) for name, arg in arguments.items()})
    arrays = [leaf if _is_numeric(leaf) else None for leaf in leaves]
    rest = tuple(None if _is_numeric(leaf) else _Keyed(leaf) for leaf in leaves)
    warm = inputs.warm_state(warm_start, kind.State)
    return _solve(kind, structure, rest, arrays, x0, options, warm)


def _is_numeric(leaf: Any) -> bool:
    numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
    return numeric and not isinstance(leaf, bool)


class _Keyed:
    """A static argument that need not be hashable."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Keyed):
            return False
        # An object with a prox may be changed between calls, so it never matches a compiled one.
        return not hasattr(self.value, "prox") and self.value is other.value


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    kind: type[Method],
    structure: Any,
    rest: tuple[_Keyed | None, ...],
    arrays: list[Any],
    x0: Any,
    options: inputs.Options,
    warm: Any,
) -> Solution:
    dtype = tree.dtype(x0)
    arrays, options, warm = tree.cast((arrays, options, warm), dtype)
    leaves = [
        array if kept is None else kept.value for array, kept in zip(arrays, rest, strict=True)
    ]
    finite = tree.every([~jnp.isnan(array) for array in jax.tree.leaves(arrays)])
    with jax.default_matmul_precision("highest"):
        return run(kind(**structure.unflatten(leaves)), x0, options, warm, finite)


def run(
    method: Method, x0: Any, options: inputs.Options, warm: Any = None, finite: Any = True
) -> Solution:
    """`solve`, for a caller that is already compiled and has put its data in x0's dtype."""

    def iterate() -> tuple[_Progress, jax.Array, Report]:
        start = _start(method, x0, options, warm, finite)
        advance = functools.partial(_advance, method, options)
        running = record.is_running(start.status)
        end, iterations = loop.run(advance, start, running, max_iter=options.max_iter, burst=BURST)
        return end, iterations, method.report(end.state)

    end, iterations, report = implicit.detached(iterate)

    def equation(point: dict[str, Any]) -> tuple[Any, Report]:
        after = method.step(end.state._replace(**point))
        return tree.sub(point, _iterates(method, after)), method.report(after)

    failed = record.has_failed(end.status)
    report = jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), report)
    usable = record.has_derivative(end.status)
    report = implicit.attach(equation, _iterates(method, end.state), report, usable)
    return Solution(
        *report, end.status, iterations, end.primal, end.dual, None, end.state, end.history
    )


def _iterates(method: Method, state: Any) -> dict[str, Any]:
    return {name: getattr(state, name) for name in method.iterates}


def _is_finite(state: Any) -> jax.Array:
    return tree.every(jax.tree.map(jnp.isfinite, state))


def _start(method: Method, x0: Any, options: inputs.Options, warm: Any, finite: Any) -> _Progress:
    state = method.init(x0)
    if warm is not None:
        given, wanted = jax.tree.map(jnp.shape, warm), jax.tree.map(jnp.shape, state)
        if given != wanted:
            raise ValueError(
                f"warm_start has shapes {given}, but this problem needs {wanted}. "
                "For a batch, pass it through jax.vmap with the data."
            )
        # An instance that failed last time starts afresh.
        warm = method.resume(warm)
        state = tree.where(_is_finite(warm), warm, state)
    status = record.first_status(
        (~jnp.asarray(finite), Status.NON_FINITE),
        (~(method.valid() & options.valid()), Status.INVALID),
        (~_is_finite(state), Status.NON_FINITE),
    )
    unknown = jnp.asarray(jnp.nan, tree.dtype(x0))
    history = None
    if options.recorded is not None:
        entry = History(jnp.int32(0), unknown, unknown, method.report(state).objective, None)
        history = record.blank_history(options.recorded, BURST, entry)
    return _Progress(state, status, unknown, unknown, jnp.int32(0), history)


def _advance(
    method: Method, options: inputs.Options, progress: _Progress, turn: loop.Round
) -> tuple[_Progress, jax.Array]:
    before = loop.repeat(turn.steps - 1, method.step, progress.state)
    state = method.step(before)
    residuals = method.residuals(before, state)
    met, near = _judge(residuals, options)
    at_floor = jnp.where(near, progress.at_floor + 1, 0)
    settled = at_floor >= _PATIENCE
    status = record.first_status(
        (~jnp.isfinite(residuals.primal + residuals.dual), Status.NON_FINITE),
        (met, Status.CONVERGED),
        (settled & (options.atol is None), Status.CONVERGED),
        (at_floor >= 4 * _PATIENCE, Status.STALLED),
    )
    history = progress.history
    if history is not None:
        value = method.report(state).objective
        entry = History(turn.iterations, residuals.primal, residuals.dual, value, None)
        history = record.record(history, entry)
    running = record.is_running(status)
    adapting = running & (turn.iterations <= _ADAPT_UNTIL) & (turn.steps == BURST)
    state = tree.where(adapting, method.adapt(state, residuals), state)
    return _Progress(state, status, residuals.primal, residuals.dual, at_floor, history), running


def _judge(r: Residuals, options: inputs.Options) -> tuple[jax.Array, jax.Array]:
    """Whether the residuals meet the tolerances, and whether they would but for rounding."""
    eps = float(jnp.finfo(r.primal.dtype).eps)
    rtol = (1e-5 if eps > 1e-10 else 1e-9) if options.rtol is None else options.rtol
    atol = 0 if options.atol is None else options.atol
    primal = atol * r.primal_root + rtol * r.primal_scale
    dual = atol * r.dual_root + rtol * r.dual_scale
    # A residual that rounds to zero does not show a tolerance below one rounding.
    met = (jnp.maximum(r.primal, eps * r.primal_scale) <= primal) & (
        jnp.maximum(r.dual, eps * r.dual_noise) <= dual
    )
    near = (r.primal <= primal + _FLOOR * eps * r.primal_noise) & (
        r.dual <= dual + _FLOOR * eps * r.dual_noise
    )
    return met, near
