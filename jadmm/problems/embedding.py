"""Complex data as real data, in which each number is a pair of neighbouring entries."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jadmm import inputs
from jadmm.driver import Argument
from jadmm.problems.row_weights import COUNTED
from jadmm.solution import Solution


def is_needed(data: dict[str, Argument]) -> bool:
    """Whether any of the data are complex."""
    return any(np.iscomplexobj(argument.value) for argument in data.values())


def as_real(data: dict[str, Argument]) -> dict[str, Argument]:
    """The real system for A and b, with any `sample_weight` on both parts of each row."""
    A, b = data["A"].value, data["b"].value
    dtype = inputs.working_dtype(A.real, b.real)
    (A_re, A_im), b = ([inputs.convert(part, dtype) for part in (v.real, v.imag)] for v in (A, b))
    *batch, m, n = A.shape
    blocks = _arrays(A).stack([_woven(A_re, -A_im), _woven(A_im, A_re)], -2)
    real = {"A": blocks.reshape(*batch, 2 * m, 2 * n), "b": _woven(*b)}
    for name in ("sample_weight", COUNTED):
        if name in data and (rows := data[name].value) is not None:
            real[name] = _woven(rows, rows)
    return data | {name: data[name]._replace(value=value) for name, value in real.items()}


def as_complex(solution: Solution) -> Solution:
    """The solution of the complex problem. Its `state` stays real."""
    x, z, dual, intercept = _joined((solution.x, solution.z, solution.dual, solution.intercept))
    intercept = None if intercept is None else intercept[..., 0]
    return solution.replace(x=x, z=z, dual=dual, intercept=intercept)


@jax.jit
def _joined(parts: tuple) -> tuple:
    return jax.tree.map(lambda v: lax.complex(v[..., ::2], v[..., 1::2]), parts)


def _woven(first: jax.Array, second: jax.Array) -> jax.Array:
    return _arrays(first).stack([first, second], -1).reshape(*first.shape[:-1], 2 * first.shape[-1])


def _arrays(like: jax.Array) -> ModuleType:
    return jnp if isinstance(like, jax.Array) else np
