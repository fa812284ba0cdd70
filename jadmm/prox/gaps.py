"""How far a quadratic plus a linear term is above its minimum, for a solver to certify with."""

from typing import NamedTuple, Protocol, runtime_checkable

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.factor import RidgeFactor
from jadmm.linalg.products import matmul
from jadmm.linalg.spectrum import Spectrum, balancing
from jadmm.prox.eigen import eigh, svd
from jadmm.prox.numerics import largest, reciprocal


class Gap(NamedTuple):
    """Each field adds up over the terms of a sum.

    Attributes:
        excess: f(x) + ⟨y, x⟩ less its minimum. Along a direction with no curvature, the minimum
            is taken within x's own size of x.
        value: f(x).
        rounding: The rounding of f's data, which stands in for a value near zero.
    """

    excess: jax.Array
    value: jax.Array
    rounding: jax.Array


@runtime_checkable
class HasGap(Protocol):
    """A prepared function that can bound the error in any objective of which it is a term."""

    def gap(self, x: chex.ArrayTree, y: chex.ArrayTree) -> Gap:
        """At x, where y is a subgradient of the other terms."""


def as_columns(x: jax.Array) -> jax.Array:
    """A number or a vector as a matrix of one column. A matrix stays."""
    return x if x.ndim == 2 else x.reshape(-1, 1)


@jax.jit
def factors(A: jax.Array) -> tuple[RidgeFactor, Spectrum]:
    """The factor for A's proxes, and the spectrum of AᵀA.

    A Gram matrix is quick to factor but squares the condition number. Where that would lose half
    the digits, both come from singular values instead.
    """
    A = lax.stop_gradient(A)
    eps, wide = float(jnp.finfo(A.dtype).eps), A.shape[0] < A.shape[1]
    factor, scales = RidgeFactor.spectral(A), balancing(jnp.sum(A * A, axis=0))

    def by_singular_values(_: object) -> tuple[RidgeFactor, jax.Array, jax.Array]:
        U, roots, Vt = lax.map(svd, jnp.stack([A, A * scales[None]]))
        basis_t = roots[0][:, None] * Vt[0] if wide else Vt[0]
        factor = RidgeFactor(U[0] if wide else Vt[0].T, roots[0] ** 2, basis_t.T, basis_t)
        return factor, roots[1], Vt[1].T

    roots = jnp.sqrt(factor.values)
    quick = factor, roots, factor.basis * reciprocal(roots)[None] if wide else factor.basis
    lost = jnp.any(roots < eps**0.25 * largest(roots)) | jnp.any(scales != 1)
    factor, roots, vectors = loop.when(lost, by_singular_values, quick)
    return factor, Spectrum.of(scales, roots, vectors, 2 * eps)


@jax.jit
def spectrum_of(P: jax.Array, values: jax.Array, vectors: jax.Array) -> Spectrum:
    """The spectrum of P, given its plain eigenvalues and eigenvectors."""
    P = lax.stop_gradient(P)
    scales = balancing(jnp.diagonal(P))
    values, vectors = loop.when(
        jnp.any(scales != 1),
        lambda _: eigh(scales[:, None] * P * scales[None]),
        (values, vectors),
    )
    noise = 2 * float(jnp.finfo(P.dtype).eps) ** 0.5
    return Spectrum.of(scales, jnp.sqrt(jnp.maximum(values, 0)), vectors, noise)


class RoughFit(NamedTuple):
    """An x that fits most of b, with ‖Ax−b‖² and Aᵀ(Ax−b).

    A small singular value magnifies the rounding of Aᵀb. From here, only the misfit's is magnified.
    """

    x: jax.Array
    misfit: jax.Array
    slope: jax.Array

    @classmethod
    def of(cls, spectrum: Spectrum, A: jax.Array, b: jax.Array) -> "RoughFit":
        """Solve with a ridge that keeps x's own rounding small."""
        A, columns = lax.stop_gradient((A, as_columns(b)))
        scales, roots, vectors = spectrum
        ridge = 100 * jnp.finfo(A.dtype).eps * largest(roots)
        gain = roots * reciprocal(roots**2 + ridge**2)
        x = scales * matmul(vectors, gain * spectrum.whiten(matmul(A.T, columns))[0])
        misfit, shape = matmul(A, x) - columns, (len(x), *b.shape[1:])
        return cls(x.reshape(shape), tree.vdot(misfit, misfit), matmul(A.T, misfit).reshape(shape))


class Fit(NamedTuple):
    """½‖Ax−b‖² as least + ½‖roots·Vᵀx − target‖², which costs nothing for each row of A.

    `extent` bounds the norm of the answer to the problem of which it is a term.
    """

    spectrum: Spectrum
    target: jax.Array
    least: jax.Array
    extent: chex.Numeric | None = None

    @classmethod
    def of(cls, spectrum: Spectrum, rough: RoughFit) -> "Fit":
        """Project b."""
        scales, roots, vectors = spectrum
        x, misfit, slope = rough
        rest, _ = spectrum.whiten(as_columns(slope))
        target = roots * matmul(vectors.T, as_columns(x) / scales) - rest
        return cls(spectrum, target, jnp.maximum(misfit - tree.vdot(rest, rest), 0) / 2)

    def gap(self, x: jax.Array, y: jax.Array) -> Gap:
        """See `HasGap`."""
        (scales, roots, vectors), x = self.spectrum, as_columns(x)
        eps, reach = jnp.finfo(x.dtype).eps, self.spectrum.reach(x)
        misfit = roots * matmul(vectors.T, x / scales) - self.target
        pull, flat = self.spectrum.whiten(as_columns(y))
        value = self.least + tree.vdot(misfit, misfit) / 2
        # The factor is that of a matrix one rounding from A, which x magnifies. That rounding can
        # also hide a slope along a direction that seems flat, and the weaker the others are,
        # the further that slope may run.
        rounding, left = eps * largest(roots), jnp.sqrt(2 * value)
        blur, far = rounding * reach, left * largest(reciprocal(roots))
        run, unsure, off = jnp.maximum(reach, far / 8), jnp.any(roots == 0), misfit + pull
        excess = tree.norm(flat) * reach
        if self.extent is not None:
            # A direction whose own minimum lies beyond every answer counts by its slope alone.
            radius = reach + self.extent / jnp.min(scales)
            beyond = jnp.abs(off) > roots * radius
            beyond &= roots > 0
            excess += jnp.where(
                beyond.any(), tree.norm(jnp.where(beyond, roots * off, 0)) * radius, 0
            )
            run, unsure = jnp.minimum(run, radius), unsure | beyond.any()
            off = jnp.where(beyond, 0, off)
        excess += (tree.norm(off) + blur) ** 2 / 2 + jnp.where(unsure, rounding * left * run, 0)
        return Gap(
            excess,
            value,
            eps * (2 * self.least + tree.vdot(self.target, self.target)),
        )
