"""Take any `Problem` to a `Solution`: broadcast, iterate, stop, and attach the derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import implicit, inputs, loop
from jadmm.linalg import tree
from jadmm.loop import record
from jadmm.problems._split.problem import Check, Problem, SplitState
from jadmm.solution import History, Solution, Status

MAX_ITER = 10_000
RELAXATION = 1.8
# Convergence is guaranteed only once rho has stopped changing.
_ADAPT_UNTIL = 2000
# An error must stay at its rounding floor for this many checks, since the floor is an estimate.
_SETTLED, _STALLED = 3, 16
# Penalties may be infinite, which pins their entries at zero.
_PENALTIES = ("lam", "weights")


class _Progress(NamedTuple):
    state: SplitState
    status: jax.Array
    measures: tuple[Any, ...]  # The last check's primal residual, dual residual and gap.
    at_floor: jax.Array
    history: History | None


def solve(
    kind: type[Problem],
    data: dict[str, tuple[Any, int]],
    options: inputs.Options,
    warm_start: Any,
    **structure: Any,
) -> Solution:
    """Solve ``kind.of(*arrays, **structure)`` over the data's leading axes.

    Args:
        kind: The problem.
        data: For each argument's name, its array and the number of axes of one instance. Put the
            matrix first.
        options: The common keywords.
        warm_start: An earlier solution, its state, or ``None``.
        **structure: Hashable arguments, which select the code to compile.
    """
    dtype = inputs.working_dtype([a for name, (a, *_) in data.items() if name not in _PENALTIES])
    arrays = [array for array, *_ in data.values()]
    warm = inputs.warm_state(warm_start, SplitState)
    arrays, warm = jax.tree.map(functools.partial(inputs.convert, dtype=dtype), (arrays, warm))
    axes = tuple((name, count) for name, (_, count, *_) in data.items())
    return _solve(kind, axes, tuple(structure.items()), arrays, options, warm)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    kind: type[Problem],
    axes: tuple[tuple[str, int], ...],
    structure: tuple[tuple[str, Any], ...],
    arrays: list[jax.Array],
    options: inputs.Options,
    warm: SplitState | None,
) -> Solution:
    batches = {name: a.shape[: a.ndim - k] for (name, k), a in zip(axes, arrays, strict=True)}
    batches["warm_start"] = () if warm is None else warm.rho.shape
    inputs.batch_shape(**batches)

    def instance(*args: Any) -> Solution:
        *data, warm = args
        finite = [
            ~jnp.isnan(a) if name in _PENALTIES else jnp.isfinite(a)
            for (name, _), a in zip(axes, data, strict=True)
        ]
        return run(kind.of(*data, **dict(structure)), options, warm, tree.every(finite))

    with jax.default_matmul_precision("highest"):
        return loop.broadcast(instance, (*loop.varying(arrays), warm), list(batches.values()))


def run(problem: Problem, options: inputs.Options, warm: Any, finite: Any) -> Solution:
    """Solve one instance, for a caller that is already compiled."""

    def forward() -> tuple[Any, ...]:
        end, iterations = _iterate(problem, options, warm, finite)
        return (
            end,
            iterations,
            problem.report(end.state),
            _rescale(problem, end.state, jnp.multiply),
        )

    end, iterations, report, state = implicit.detached(forward)
    failed = record.has_failed(end.status)
    report, state = jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), (report, state))
    report = problem.differentiable(end.state, report, record.has_derivative(end.status))
    primal, dual, gap = end.measures
    return Solution(*report, end.status, iterations, primal, dual, gap, state, end.history)


def _rescale(problem: Problem, state: SplitState, operation: Any) -> SplitState:
    units = problem.units()
    return state if units is None else jax.tree.map(operation, state, units)


def _iterate(
    problem: Problem, options: inputs.Options, warm: Any, finite: Any
) -> tuple[_Progress, jax.Array]:
    state = problem.init()
    options = tree.cast(options, state.rho.dtype)
    relaxation = RELAXATION if options.relaxation is None else options.relaxation
    patience = problem.patience() if options.rho is None else None
    start = _start(problem, state, options, warm, finite, 1 if patience else problem.burst)

    def admm(progress: _Progress, turn: loop.Round) -> tuple[_Progress, jax.Array]:
        def step(pair: tuple[SplitState, SplitState]) -> tuple[SplitState, SplitState]:
            return pair[1], problem.step(pair[1], relaxation)

        before, state = loop.repeat(turn.steps, step, (progress.state, progress.state))
        check = problem.check(before, state)
        progress = _judged(problem, options, progress._replace(state=state), check, turn)
        running = record.is_running(progress.status)
        if options.rho is None:
            adapting = running & (turn.iterations <= _ADAPT_UNTIL) & (turn.steps == problem.burst)
            sound = (check.rho > 0) & (check.rho < jnp.inf)
            state = state._replace(rho=jnp.where(adapting & sound, check.rho, state.rho))
        return progress._replace(state=state), running

    first = options.max_iter if patience is None else jnp.minimum(options.max_iter, patience)
    middle, taken = loop.run(
        admm,
        start,
        record.is_running(start.status),
        max_iter=first,
        burst=problem.burst,
        drain=patience is None,
        cpu_width=problem.cpu_width,
    )
    if patience is None:
        return middle, taken

    def finish(progress: _Progress, turn: loop.Round) -> tuple[_Progress, jax.Array]:
        state = problem.finish(progress.state, middle.state.rho)
        check = problem.check(progress.state, state)
        turn = turn._replace(iterations=first + turn.iterations)
        progress = _judged(problem, options, progress._replace(state=state), check, turn)
        return progress, record.is_running(progress.status)

    end, more = loop.run(
        finish,
        middle,
        record.is_running(middle.status),
        max_iter=options.max_iter - first,
        drain=False,
        cpu_width=1,
        scratch=tree.size(state.x) ** 2,
    )
    # A warm start begins with ADMM again, so it wants ADMM's rho.
    return end._replace(state=end.state._replace(rho=middle.state.rho)), taken + more


def _start(
    problem: Problem, state: SplitState, options: inputs.Options, warm: Any, finite: Any, burst: int
) -> _Progress:
    if warm is not None:
        given, wanted = (tuple(jax.tree.map(jnp.shape, s)[:3]) for s in (warm, state))
        if given != wanted:
            raise ValueError(
                f"warm_start holds iterates of shapes {given}, but this problem needs {wanted}. "
                "Pass a solution of the same problem, of the same size."
            )
        # An instance that failed last time starts afresh.
        warm = _rescale(problem, warm, jnp.divide)
        state = tree.where(tree.every(jax.tree.map(jnp.isfinite, warm)), warm, state)
    if options.rho is not None:
        state = state._replace(rho=jnp.asarray(options.rho, state.rho.dtype))
    status = record.first_status(
        (~jnp.asarray(finite), Status.NON_FINITE),
        (~options.valid(), Status.INVALID),
        *problem.faults(),
    )

    def measures() -> tuple[Any, ...]:
        return problem.check(state, state)[:3], problem.report(state).objective

    unknown, value = jax.tree.map(
        lambda leaf: jnp.full((), jnp.nan, leaf.dtype), jax.eval_shape(measures)
    )
    entry = History(jnp.int32(0), unknown[0], unknown[1], value, unknown[2])
    history = record.blank_history(options.recorded, burst, entry)
    return _Progress(state, status, unknown, jnp.int32(0), history)


def _judged(
    problem: Problem, options: inputs.Options, progress: _Progress, check: Check, turn: loop.Round
) -> _Progress:
    eps = float(jnp.finfo(check.primal.dtype).eps)
    rtol = problem.rtol(eps > 1e-10) if options.rtol is None else options.rtol
    atol = 0 if options.atol is None else options.atol
    met = tree.every([e.value <= atol + rtol * e.size for e in check.errors])
    near = tree.every([e.value <= atol + rtol * e.size + e.floor for e in check.errors])
    bounds = sum(e.size + e.floor for e in check.errors)
    at_floor = jnp.where(near, progress.at_floor + 1, 0)
    status = record.first_status(
        (~jnp.isfinite(check.primal + check.dual + bounds), Status.NON_FINITE),
        *check.proofs,
        (met | ((at_floor >= _SETTLED) & (options.atol is None)), Status.CONVERGED),
        (at_floor >= _STALLED, Status.STALLED),
    )
    history = progress.history
    if history is not None:
        value = problem.report(progress.state).objective
        entry = History(turn.iterations, check.primal, check.dual, value, check.gap)
        history = record.record(history, entry)
    return _Progress(progress.state, status, check[:3], at_floor, history)
