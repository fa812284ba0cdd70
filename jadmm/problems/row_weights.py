"""Rows of weight 0, which may hold any finite values and must have no say in the answer.

A batch of weights shares one centred and scaled matrix, so that matrix is made from the rows that
*count*: those that any of its instances weighs. Each instance treats b by its own weights.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jadmm import inputs
from jadmm.driver import Argument

#: The name under which `counted_rows` goes to the driver.
COUNTED = "sample_weight's rows"
# The difference of two values that `tamed` keeps has a square that is this far from overflow.
_HEADROOM = 64


def counted_rows(A: Argument, sample_weight: Argument) -> Argument:
    """For each matrix, which rows count. It has no value if there are no weights."""
    counted = None
    if sample_weight.value is not None:
        rank = len(inputs.batch_shape(A=A.batch, sample_weight=sample_weight.batch))
        matrices = ((1,) * rank + A.batch)[len(A.batch) + rank - len(sample_weight.batch) :]
        shared_axes = tuple(axis for axis, size in enumerate(matrices) if size == 1)
        counted = (sample_weight.value > 0).any(axis=shared_axes, keepdims=True)
        counted = counted.reshape(counted.shape[-len(A.batch) - 1 :])
    if isinstance(counted, jax.core.Tracer):
        entry = lax.stop_gradient(A.value)[..., :1] if isinstance(A.value, jax.Array) else 0
        counted = _over_sharers(entry == 0, counted)
    return Argument(counted, 1, screened=False, indices=True)


@custom_vmap
def _over_sharers(of_matrix: jax.Array, counted: jax.Array) -> jax.Array:
    """`counted`, joined over each `vmap` that maps the weights but not the matrix."""
    return counted


@_over_sharers.def_vmap
def _over_sharers_rule(
    size: int, mapped: list[bool], of_matrix: jax.Array, counted: jax.Array
) -> tuple[jax.Array, bool]:
    matrix_is_mapped, weights_are_mapped = mapped
    if weights_are_mapped and not matrix_is_mapped:
        return _over_sharers(of_matrix, counted.any(axis=0)), False
    return _over_sharers(of_matrix, counted), weights_are_mapped


def masked(data: jax.Array, weights: Any) -> jax.Array:
    """The data with zeros in the rows of no weight. `weights` may be booleans, or ``None``."""
    return data if weights is None else jnp.where(_weighed(data, weights), data, 0)


def tamed(data: jax.Array, weights: Any) -> jax.Array:
    """As `masked`, but only for entries so large that a weight of 0 times their square is NaN.

    The others stay, since the derivative in a weight of 0 depends on them.
    """
    if weights is None:
        return data
    largest = (float(jnp.finfo(data.dtype).max) / _HEADROOM) ** 0.5 / 2
    return jnp.where(_weighed(data, weights) | (jnp.abs(data) <= largest), data, 0)


def _weighed(data: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.reshape(weights != 0, (len(data),) + (1,) * (np.ndim(data) - 1))
