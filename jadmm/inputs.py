"""Turn what users pass into arrays and options, or say what is wrong with it."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm.pytree import Module, as_leaf, static
from jadmm.solution import Solution

#: A dense copy of more entries than this takes gigabytes, which nobody asked for.
MOST_DENSE = 2**29


def is_sparse(value: Any) -> bool:
    """Whether this is one of SciPy's or JAX's sparse arrays."""
    return hasattr(value, "todense")


def check_dense_size(name: str, value: Any, entries: int) -> None:
    """Refuse a sparse array if making it dense would lead to too many `entries`."""
    if entries > MOST_DENSE:
        raise ValueError(
            f"{name} is sparse with shape {value.shape}, too large to be made dense as it must be "
            "here. lasso and sparse_logistic keep one real matrix sparse unless rho is fixed, and "
            "the general methods take one as their map A. Or make it dense yourself."
        )


def as_dense(name: str, value: Any) -> Any:
    """A sparse array's dense copy, unless that would be huge."""
    check_dense_size(name, value, math.prod(value.shape))
    return value.toarray() if hasattr(value, "toarray") else value.todense()


def check_unmasked(name: str, value: Any) -> None:
    """Refuse masked entries, since a conversion would use whatever lies under the mask."""
    if any(isinstance(v, np.ma.MaskedArray) and np.ma.is_masked(v) for v in jax.tree.leaves(value)):
        raise ValueError(
            f"{name} is a masked array, and its mask would be ignored. Pass {name}.filled(0), and "
            "to leave rows out of a regression, give them a sample_weight of 0."
        )


def as_array(
    name: str, value: Any, min_ndim: int = 0, meaning: str = "", *, complex_ok: bool = False
) -> Any:
    """A dense array, from a list, a data frame, an array or a sparse array."""
    value = as_array_or_sparse(name, value, min_ndim, meaning, complex_ok=complex_ok)
    return as_dense(name, value) if is_sparse(value) else value


def as_array_or_sparse(
    name: str, value: Any, min_ndim: int = 0, meaning: str = "", *, complex_ok: bool = False
) -> Any:
    """As `as_array`, but a sparse array stays so, and other checks can come before its copy."""
    if value is None:
        raise TypeError(f"{name} must hold real numbers, but it is None.")
    if not isinstance(value, jax.Array) and not is_sparse(value):
        given = as_leaf(value)
        check_unmasked(name, given)
        try:
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves([given]))
            value = jnp.asarray(given) if traced else np.asarray(given)
            if value.dtype == object and value.ndim:
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    kinds = (jnp.inexact if complex_ok else jnp.floating, jnp.integer, bool)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in kinds):
        raise TypeError(
            f"{name} must hold real numbers, but it has dtype {value.dtype}. "
            "Convert it to a dense float32 or float64 array."
        )
    if len(value.shape) < min_ndim:
        raise ValueError(f"{name} must have shape {meaning}, but its shape is {value.shape}.")
    return value


def working_dtype(*data: Any) -> np.dtype:
    """The widest float among the data, at least float32, or JAX's default if there is none."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(data)]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    if not floats:
        return jnp.result_type(float)
    return np.dtype(np.float64 if any(dtype.itemsize == 8 for dtype in floats) else np.float32)


def convert(value: Any, dtype: np.dtype) -> Any:
    """Cast an array. NumPy data stays in NumPy, where a cast compiles nothing."""
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def point(name: str, value: Any) -> Any:
    """An array or a pytree of arrays, in its working dtype."""
    value = jax.tree.map(lambda leaf: as_array(name, leaf), as_leaf(value))
    if not jax.tree.leaves(value):
        raise TypeError(
            f"{name} must be an array or a pytree of arrays: it gives the shape and dtype."
        )
    dtype = working_dtype(value)
    return jax.tree.map(lambda leaf: convert(leaf, dtype), value)


def batch_shape(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the named leading axes broadcast."""
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in batches.items() if shape)
        raise ValueError(
            f"The batch axes do not broadcast: {listed}. Make them equal, or for every "
            "combination give one argument a new axis, as in value[:, None]."
        ) from None


def check_rows(A: Any, b: Any, name: str = "b", if_columns: str = "") -> None:
    """Check that b's last axis matches A's rows. `if_columns` is further advice for a matrix b."""
    rows = A.shape[-2]
    if b.shape[-1] != rows:
        remedy = f"Give {name} one entry for each row."
        if len(b.shape) > 1 and b.shape[-2] == rows:
            remedy = f"For many right-hand sides, put them on the first axis: pass {name}.T."
            remedy = f"{remedy} {if_columns}".strip()
        elif b.shape[-1] == A.shape[-1]:
            remedy = "If A has one column for each observation, pass A.T."
        raise ValueError(
            f"{name} has {b.shape[-1]} entries on its last axis, but A has {rows} rows. {remedy}"
        )


def flag(name: str, value: Any) -> bool:
    """A Python bool, which selects the code to compile and so cannot be traced."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}. Under jit, make it static.")
    return bool(value)


def axes(name: str, value: Any) -> int:
    """A number of axes, which likewise cannot be traced."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {value!r}. Under jit, make it static.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


def scalar(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> Any:
    """An option in (low, high), or [low, high) if closed. ``None`` and traced values pass."""
    if value is None:
        return None
    value = as_array(name, value)
    if value.ndim:
        raise ValueError(
            f"{name} must be one number, but its shape is {value.shape}. "
            "To vary it over a batch, use jax.vmap."
        )
    if isinstance(value, jax.core.Tracer):
        return value
    if not (low < float(value) < high or (closed and float(value) == low)):
        raise ValueError(f"{name} must be in {'[' if closed else '('}{low}, {high}), not {value}.")
    return float(value)


class Options(Module):
    """The keywords that every solver takes. Only a change of structure compiles again.

    Attributes:
        atol: The absolute tolerance, or ``None`` for the rounding floor.
        rtol: The relative tolerance, or ``None`` for the solver's default.
        max_iter: The limit on steps.
        rho: The fixed penalty, or ``None`` to adapt it.
        relaxation: The over-relaxation, or ``None`` for the solver's default.
        recorded: `max_iter` if a history is wanted, since its size must be static.
        fallback: Whether the phases that finish hard instances are compiled.
        smoothing: The weight of the barrier whose derivatives are wanted, or ``None``.
    """

    atol: Any
    rtol: Any
    max_iter: Any
    rho: Any
    relaxation: Any
    recorded: int | None = static()
    fallback: bool = static(default=True)
    smoothing: Any = None

    def valid(self) -> Any:
        """Whether the values are in range, for those that were traced and could not be checked."""
        valid = jnp.asarray(True)
        for tolerance in (self.atol, self.rtol):
            valid &= True if tolerance is None else tolerance >= 0
        for weight in (self.rho, self.smoothing):
            valid &= True if weight is None else (weight > 0) & (weight < jnp.inf)
        valid &= True if self.relaxation is None else (self.relaxation > 0) & (self.relaxation < 2)
        return valid


def options(
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: Any,
    rho: Any = None,
    relaxation: Any = None,
    history: Any = False,
    fallback: Any = True,
    smoothing: Any = None,
) -> Options:
    """Check the common keywords."""
    if isinstance(max_iter, jax.Array) and not isinstance(max_iter, jax.core.Tracer):
        max_iter = np.asarray(max_iter)[()]
    traced = isinstance(max_iter, jax.core.Tracer)
    if traced:
        if history or max_iter.ndim or not jnp.issubdtype(max_iter.dtype, jnp.integer):
            raise TypeError("max_iter must be one integer, and static under jit if history=True.")
    elif not isinstance(max_iter, numbers.Integral) or isinstance(max_iter, bool):
        raise TypeError(f"max_iter must be an integer, such as 10_000, not {max_iter!r}.")
    elif not 0 <= int(max_iter) < 2**31:
        raise ValueError(f"max_iter must be between 0 and 2**31 - 1, not {max_iter}.")
    return Options(
        atol=scalar("atol", atol, 0, np.inf, closed=True),
        rtol=scalar("rtol", rtol, 0, np.inf, closed=True),
        max_iter=max_iter if traced else np.int32(max_iter),
        rho=scalar("rho", rho, 0, np.inf),
        relaxation=scalar("relaxation", relaxation, 0, 2),
        recorded=int(max_iter) if flag("history", history) else None,
        fallback=flag("fallback", fallback),
        smoothing=scalar("smoothing", smoothing, 0, np.inf),
    )


def warm_state(warm_start: Any, kind: type) -> Any:
    """The state in `warm_start`, which must come from the same kind of solver."""
    state = warm_start.state if isinstance(warm_start, Solution) else warm_start
    if state is not None and not isinstance(state, kind):
        raise TypeError(
            "warm_start must be a Solution from the same solver, or its state "
            f"(a {kind.__name__}), not a {type(state).__name__}."
        )
    return state
