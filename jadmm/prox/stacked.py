"""A sum of least-squares fits as one, for bounding its error. It has no prox."""

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm.linalg.products import matmul
from jadmm.linalg.spectrum import Spectrum, balancing
from jadmm.prox.eigen import eigh, svd
from jadmm.prox.function import Function, as_point
from jadmm.prox.gaps import Fit, Gap, RoughFit
from jadmm.prox.numerics import largest, significant
from jadmm.prox.quadratics import LeastSquares

# Beyond this many columns, an n×n factor would cost more than the blocks' own.
_MOST_COLUMNS = 500


class StackedFit(Function):
    """The blocks' rows in one matrix. Only sums over rows are taken, so they may be sharded."""

    whole: LeastSquares
    fit: Fit | None = None

    @classmethod
    def of(cls, fs: chex.ArrayTree) -> "StackedFit | None":
        """From a tuple of fits or a stack of them, or ``None`` if they are anything else."""
        if isinstance(fs, LeastSquares):
            A, b = (lax.collapse(part, 0, 2) for part in as_point([fs.A, fs.b]))
        elif isinstance(fs, tuple) and all(isinstance(f, LeastSquares) for f in fs):
            A, b = map(jnp.concatenate, as_point([[f.A for f in fs], [f.b for f in fs]]))
        else:
            return None
        return cls(LeastSquares(A, b)) if A.shape[1] <= _MOST_COLUMNS else None

    def prepare(self) -> "StackedFit":
        """A second Gram matrix, taken in the basis of the first, has the digits that it lost."""
        A = lax.stop_gradient(self.whole.A)
        eps, scales = float(jnp.finfo(A.dtype).eps), balancing(jnp.sum(A * A, axis=0))
        even = A * scales[None]
        values, V = eigh(matmul(even.T, even))
        first = jnp.sqrt(jnp.abs(values) + 4 * eps * largest(values) + jnp.finfo(A.dtype).tiny)
        turned = matmul(even, V) / first[None]
        values, W = eigh(matmul(turned.T, turned))
        second = jnp.sqrt(jnp.where(significant(values, 4 * len(values)), jnp.abs(values), 0))
        _, roots, Vt = svd(matmul(second[:, None] * W.T * first[None], V.T))
        spectrum = Spectrum.of(scales, roots, Vt.T, 2 * eps)
        return self.replace(fit=Fit.of(spectrum, RoughFit.of(spectrum, A, self.whole.b)))

    def gap(self, x: jax.Array, y: jax.Array) -> Gap:
        """See `HasGap`."""
        assert self.fit is not None
        return self.fit.gap(x, y)

    def gradient(self, x: jax.Array) -> jax.Array:
        """Aᵀ(Ax−b)."""
        return self.whole.gradient(x)

    def lipschitz(self, x: jax.Array) -> jax.Array:
        """The trace of AᵀA, which is at least its norm."""
        return len(x) * self.whole.curvature()
