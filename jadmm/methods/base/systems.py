"""Newton systems that are known by their products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jadmm import implicit, loop
from jadmm.linalg import tree
from jadmm.linalg.lapack import cholesky, cholesky_solve

#: Up to this many unknowns, a Newton system is factored. Larger ones try conjugate gradients.
DIRECT_SIZE = 1000
#: Up to this many, a system that is too ill-conditioned for them is factored after all.
FACTOR_SIZE = 5000


def as_matrix(apply: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """The transpose of the matrix of a linear map on x's space."""
    return jax.vmap(apply)(loop.varying(jnp.eye(len(x), dtype=x.dtype)))


def solve(apply: Callable[[jax.Array], jax.Array], damping: jax.Array, rhs: jax.Array) -> jax.Array:
    """Solve with a positive semidefinite map plus damping·I."""
    n = len(rhs)

    def direct(_: jax.Array) -> jax.Array:
        matrix = as_matrix(apply, rhs)
        rounding = 4 * n**0.5 * jnp.finfo(rhs.dtype).eps * jnp.diagonal(matrix)
        return cholesky_solve(cholesky(matrix + jnp.diag(damping + rounding)), rhs)

    def damped(d: jax.Array) -> jax.Array:
        return apply(d) + damping * d

    if n <= DIRECT_SIZE:
        return direct(rhs)
    if n > FACTOR_SIZE:
        return implicit.conjugate_gradients(damped, rhs, tolerance=1e-3, max_iter=DIRECT_SIZE)
    # Products are so much faster in bulk that this many cost about as much as the factor.
    d = implicit.conjugate_gradients(damped, rhs, tolerance=1e-3, max_iter=n // 16)
    poor = tree.norm(damped(d) - rhs) > 1e-2 * tree.norm(rhs)
    return loop.when(poor, direct, d, cpu_width=1, scratch=n**2)
