"""Whether a function of the user's own behaves as a prox does when its step changes."""

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop, prox
from jadmm.linalg import tree
from jadmm.methods.base.stopping import Pieces
from jadmm.prox.function import Function, rounding

# The test compares a step with this share of it. Below 1, a projection on any set passes.
_SHORTER = 0.25
# A prox that is computed only roughly may miss by this share of its move.
_ROUGH = 0.05


def own_pieces(pieces: Pieces) -> Pieces:
    """Those that hold a `Custom`."""

    def is_custom(node: object) -> bool:
        return isinstance(node, prox.Custom)

    return [(f, x) for f, x in pieces if any(map(is_custom, jax.tree.leaves(f, is_custom)))]


def are_resolvents(pieces: Pieces, step: jax.Array) -> jax.Array:
    """False if one is, say, a denoiser. A new step size would then change the problem itself.

    If p is the prox of v, it is also the prox of p + s·(v − p), with s times the step.
    """
    return tree.every([_is_resolvent(f, v, step) for f, v in pieces])


def _is_resolvent(f: Function, v: jax.Array, step: jax.Array) -> jax.Array:
    def apply(last: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        p = f.prox(tree.add_scaled(last, share, tree.sub(v, last)), share * step)
        return p, tree.norm(tree.sub(p, last))

    # A loop compiles the user's function once.
    _, moves = lax.scan(apply, loop.varying(v), jnp.array([1, _SHORTER], step.dtype))
    return ~(moves[1] > _ROUGH * moves[0] + rounding(v) * tree.norm(v))
