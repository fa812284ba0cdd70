"""Complex arguments, for the functions that see only the modulus of each entry."""

import functools
from collections.abc import Callable
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp

from jadmm.prox.function import Function, is_complex
from jadmm.pytree import as_leaf

Kind = TypeVar("Kind", bound=type[Function])


def of_modulus(kind: Kind) -> Kind:
    """Extend f's value, prox and projection to complex x, as those of f(|x − center|).

    The prox then moves each modulus as it would a real entry, and keeps its phase.
    """
    for name in ("__call__", "prox", "nearest"):
        setattr(kind, name, _extended(getattr(kind, name), is_point=name != "__call__"))
    return kind


def _extended(real: Callable[..., chex.ArrayTree], is_point: bool) -> Callable[..., chex.ArrayTree]:
    @functools.wraps(real)
    def method(f: Function, *args: chex.ArrayTree, **named: chex.ArrayTree) -> chex.ArrayTree:
        if not args or not is_complex(x := as_leaf(args[0])):
            return real(f, *args, **named)
        f.check(x)
        dtype, center = jnp.result_type(*jax.tree.leaves(x)), getattr(f, "center", 0)
        if jax.tree.structure(center) != jax.tree.structure(x):  # type: ignore[operator]
            center = jax.tree.map(lambda _: center, x)
        center = jax.tree.map(lambda c, x: jnp.full(jnp.shape(x), c, dtype), center, x)
        offset = jax.tree.map(lambda x, c: jnp.asarray(x, dtype) - c, x, center)
        centred = f.replace(center=0.0) if hasattr(f, "center") else f
        if not is_point:
            return real(centred, jax.tree.map(jnp.abs, offset))
        # At zero, the factor on an entry is its limit.
        least = float(jnp.finfo(dtype).tiny) ** 0.45
        old = jax.tree.map(lambda d: jnp.where(d == 0, least, jnp.abs(d)), offset)
        new = real(centred, old, *args[1:], **named)
        return jax.tree.map(lambda c, d, new, old: c + d * (new / old), center, offset, new, old)

    return method
