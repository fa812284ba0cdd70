"""Run any method to a `Solution`: loop, stop, and attach the derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import implicit, inputs, loop
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.methods.anderson import MEMORY, Anderson, without_memory
from jadmm.methods.method import Method, Report, imbalance
from jadmm.methods.stopping import Watch, confirmed, judge
from jadmm.pytree import as_leaf
from jadmm.solution import History, Solution, Status

MAX_ITER = 10_000
BURST = 8
# The step size is tuned on evidence from a window of checks. Windows are this share of the steps so
# far, and tuning ends, because convergence is guaranteed only once the step size stays put.
_WINDOW, _ADAPT_UNTIL = 1 / 6, 4000


class _Progress(NamedTuple):
    state: Any
    status: jax.Array
    primal: jax.Array
    dual: jax.Array
    watch: Watch
    evidence: jax.Array
    checks: jax.Array
    history: History | None


def solve(
    kind: type[Method],
    arguments: dict[str, Any],
    x0: Any,
    options: inputs.Options,
    warm_start: Any,
    anderson: Any = 0,
) -> Solution:
    """Solve one instance with ``kind(**arguments)``, compiled once for each structure and shape."""
    x0 = inputs.point("x0", x0)
    leaves, structure = jax.tree.flatten({name: as_leaf(arg) for name, arg in arguments.items()})
    arrays = [leaf if _is_numeric(leaf) else None for leaf in leaves]
    rest = tuple(None if _is_numeric(leaf) else _Keyed(leaf) for leaf in leaves)
    memory = None if anderson is None else Anderson.memory_from(anderson)
    warm = warm_start.state if isinstance(warm_start, Solution) else warm_start
    warm = inputs.warm_state(without_memory(warm), kind.State)
    return _solve(kind, memory, structure, rest, arrays, x0, options, warm)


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


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve(
    kind: type[Method],
    memory: int | None,
    structure: Any,
    rest: tuple[_Keyed | None, ...],
    arrays: list[Any],
    x0: Any,
    options: inputs.Options,
    warm: Any,
) -> Solution:
    dtype = tree.dtype(x0)
    arrays, options, warm = tree.cast((loop.varying(arrays), options, warm), dtype)
    leaves = [
        array if kept is None else kept.value for array, kept in zip(arrays, rest, strict=True)
    ]
    finite = tree.every([~jnp.isnan(array) for array in jax.tree.leaves(arrays)])
    with jax.default_matmul_precision("highest"):
        method = kind(**structure.unflatten(leaves))
        if memory or (memory is None and method.wants_anderson()):
            method = Anderson(method, memory or MEMORY)
        return run(method, x0, options, warm, finite)


def run(
    method: Method, x0: Any, options: inputs.Options, warm: Any = None, finite: Any = True
) -> Solution:
    """`solve`, for a caller that is already compiled and has put its data in x0's dtype."""

    def iterate() -> tuple[_Progress, jax.Array, Report]:
        start = _start(method, x0, options, warm, finite)
        advance = functools.partial(_advance, method, options)
        running = record.is_running(start.status)
        end, iterations = loop.run(advance, start, running, max_iter=options.max_iter, burst=BURST)
        status = confirmed(end.status, end.watch, method.pieces(end.state), options.rho)
        return end._replace(status=status), iterations, method.report(end.state)

    end, iterations, report = implicit.detached(iterate)

    plain, state = method.plain(end.state)

    def equation(point: dict[str, Any]) -> tuple[Any, Report]:
        after = plain.step(plain.at(state, point))
        return tree.sub(point, plain.point(after)), plain.report(after)

    failed = record.has_failed(end.status)
    report = jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), report)
    usable = record.has_derivative(end.status)
    report = implicit.attach(equation, plain.point(state), report, usable)
    x, z, dual, value = report
    return Solution(
        x,
        z,
        dual,
        value,
        end.status,
        iterations,
        end.primal,
        end.dual,
        None,
        end.state,
        end.history,
    )


def _is_finite(state: Any) -> jax.Array:
    return tree.every(jax.tree.map(jnp.isfinite, state))


def _start(method: Method, x0: Any, options: inputs.Options, warm: Any, finite: Any) -> _Progress:
    state = method.init(x0)
    if warm is not None:
        warm = method.renew(warm, state)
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
        (~(method.valid() & options.valid() & method.applies(state)), Status.INVALID),
        (~_is_finite(state), Status.NON_FINITE),
    )
    zero = jnp.zeros((), tree.dtype(x0))
    unknown = zero + jnp.nan
    history = None
    if options.recorded is not None:
        entry = History(jnp.int32(0), unknown, unknown, method.report(state).objective, None)
        history = record.blank_history(options.recorded, BURST, entry)
    return _Progress(state, status, unknown, unknown, Watch.start(zero.dtype), zero, zero, history)


def _advance(
    method: Method, options: inputs.Options, progress: _Progress, turn: loop.Round
) -> tuple[_Progress, jax.Array]:
    # Carrying the state before the last step compiles the step once, not twice.
    before, state = turn.last_two(method.step, progress.state)
    residuals = method.residuals(before, state)
    status, watch = judge(
        residuals,
        progress.watch,
        options,
        method.tolerances,
        method.infeasible(before, state),
        method.applies(state),
    )
    history = progress.history
    if history is not None:
        value = method.report(state).objective
        entry = History(turn.iterations, residuals.primal, residuals.dual, value, None)
        history = record.record(history, entry)
    running = record.is_running(status)

    evidence, checks = progress.evidence + imbalance(residuals), progress.checks + 1
    due = checks * BURST >= _WINDOW * turn.iterations.astype(checks.dtype)
    due = (due & (turn.iterations <= _ADAPT_UNTIL)) | (watch.at_floor > 0)
    due &= running & (turn.steps == BURST)
    tuned = method.adapt(state, residuals._replace(imbalance=evidence / checks))
    state, evidence, checks = tree.where(due, (tuned, 0, 0), (state, evidence, checks))
    primal, dual = residuals.primal, residuals.dual
    return _Progress(state, status, primal, dual, watch, evidence, checks, history), running
