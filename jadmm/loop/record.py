"""The bookkeeping that every solver does at a check: a status, and a history if one is wanted."""

from typing import Any

import jax
import jax.numpy as jnp

from jadmm.solution import History, Status


def first_status(*cases: tuple[Any, Status]) -> jax.Array:
    """The status of the first case that holds, else `MAX_ITER`, which also means "running"."""
    status = jnp.int32(Status.MAX_ITER.value)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code.value), status)
    return status


def is_running(status: jax.Array) -> jax.Array:
    """Whether more steps could change the status."""
    return status == Status.MAX_ITER.value


def has_failed(status: jax.Array) -> jax.Array:
    """Whether the data were bad, so that the answer is NaN."""
    return (status == Status.NON_FINITE.value) | (status == Status.INVALID.value)


def has_derivative(status: jax.Array) -> jax.Array:
    """Whether the returned point is a solution, or is treated as one."""
    return status <= Status.STALLED.value


def blank_history(max_iter: int | None, burst: int, entry: History) -> History | None:
    """Room for a check every `burst` steps, with the fields and dtypes of `entry`."""
    if max_iter is None:
        return None
    length = max(1, -(-max_iter // burst))
    blank = jax.tree.map(lambda value: jnp.full(length, jnp.nan, value.dtype), entry[1:])
    return History(jnp.full(length, -1, jnp.int32), *blank)


def record(history: History | None, entry: History) -> History | None:
    """Add one check to the history, if there is one."""
    if history is None:
        return None
    place = jnp.sum(history.iterations >= 0)
    return jax.tree.map(lambda column, value: column.at[place].set(value), history, entry)
