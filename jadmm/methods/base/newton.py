"""A semismooth Newton step on w − T(w), where T is a method's own step.

Where the proxes are piecewise linear, the plain steps creep along a line to the fixed point of the
piece that they are in. The Newton step goes there at once, or to just inside the next piece.
"""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jadmm import loop, prox
from jadmm.linalg import lapack, tree
from jadmm.linalg.maps import Operator
from jadmm.pytree import Module

# Beyond this many unknowns, a factorisation costs as much as thousands of steps.
_MOST_UNKNOWNS = 256
# Damping keeps a step within this many times the size of w, even where the system is singular.
_REACH = 10
# The residual may grow by this factor, which takes a step past a kink. The search is over the
# square root of the length, since the first kink is often very near.
_GROWTH, _BISECTIONS = 1.5, 7


def is_known(value: object) -> bool:
    """Whether it holds none of the user's own code, which need not have a derivative."""
    if isinstance(value, Module):
        ours = type(value).__module__.startswith("jadmm.")
        opaque = isinstance(value, prox.Custom | prox.Smooth | Operator)
        return ours and not opaque and is_known(vars(value))
    nodes = jax.tree.leaves(value, lambda node: isinstance(node, Module))
    return all(is_known(n) if isinstance(n, Module) else not callable(n) for n in nodes)


def size(method: Any, state: chex.ArrayTree) -> int:
    """The number of unknowns, or 0 if the method is to take no Newton steps."""
    count = tree.size(method.unknowns(state)) if is_known(method) else 0
    return count if count <= _MOST_UNKNOWNS else 0


def leap(method: Any, state: chex.ArrayTree) -> tuple[chex.ArrayTree, jax.Array]:
    """The state as far along the step as the residual allows, and whether it has moved."""
    w, unravel = ravel_pytree(method.unknowns(state))
    eps, eye = jnp.finfo(w.dtype).eps, jnp.eye(len(w), dtype=w.dtype)

    def residual(w: jax.Array) -> jax.Array:
        after = method.step(method.from_unknowns(state, unravel(w)))
        return w - ravel_pytree(method.unknowns(after))[0]

    def slope(d: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(residual, (w,), (d,))

    r, jacobian = jax.vmap(slope, out_axes=(None, 1))(loop.varying(eye))
    first = tree.norm(r)
    damping = first / (_REACH * tree.norm(w)) + eps
    upper = lapack.qr_triangle(jnp.column_stack([jacobian + damping * eye, r]))
    direction = -lapack.solve_triangular(upper[:, :-1], upper[:, -1], lower=False)

    def bisect(search: tuple) -> tuple:
        length, stride, reached = search
        trial = jnp.minimum(length + stride, 1)
        moved = w + trial**2 * direction
        found = tree.norm(residual(moved))
        fine = found <= _GROWTH * first + 8 * eps * tree.norm(moved)
        return jnp.where(fine, trial, length), stride / 2, jnp.where(fine, found, reached)

    zero = jnp.zeros_like(first)
    length, _, reached = loop.repeat(_BISECTIONS, bisect, (zero, zero + 1, first))
    # With no solution the iterates drift for ever, and meet neither a new piece nor an end.
    useful = (length > 0) & ((length < 1) | (reached < first / 2))
    leapt = method.from_unknowns(state, unravel(w + length**2 * direction))
    return tree.where(useful, leapt, state), useful
