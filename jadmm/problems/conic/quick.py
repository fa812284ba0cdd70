"""The quick rounds, which finish nearly every instance: a burst of ADMM, then Newton's method."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Phase
from jadmm.inputs import Options
from jadmm.linalg import lapack
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.base import multipliers
from jadmm.phases import admm
from jadmm.phases.admm import SplitState
from jadmm.problems.conic import excess, newton
from jadmm.problems.conic.barriers import centres
from jadmm.problems.conic.certificate import Answer, relative_tolerance
from jadmm.problems.conic.data import Data, Point
from jadmm.problems.conic.spectral import Map
from jadmm.problems.conic.state import Run
from jadmm.prox import eigen

_ADMM_STEPS, _ROUNDS = 25, 8
# An equality is always active, so it takes a penalty this many times larger.
_EQUALITY = 100


def _stiffness(data: Data) -> jax.Array:
    """The diagonal of R."""
    return jnp.ones(len(data.b), data.b.dtype).at[: data.product.cones.zero].set(_EQUALITY)


class Factor(NamedTuple):
    """A basis in which P and AᵀRA + sigma·I are diagonal, with a sum of I.

    It inverts any combination of the two, so it serves a batch whose weights and rho all differ.

    Attributes:
        basis: The basis, as columns.
        share: The diagonal of P in it.
    """

    basis: jax.Array
    share: jax.Array

    @classmethod
    def of(cls, data: Data) -> Self:
        P, A, n = None if data.P is None else data.P.entries, data.A.entries, len(data.q)
        eye = jnp.eye(n, dtype=A.dtype)
        total = matmul(A.T * _stiffness(data)[None], A) + (0 if P is None else P)
        total += eye * (multipliers.first_sigma(data.eps) + 8 * data.eps * jnp.trace(total))
        root = lapack.triangular_inverse(lapack.cholesky(total))
        if P is None:
            return cls(root.T, jnp.zeros(n, A.dtype))
        share, Q = eigen.eigh(matmul(matmul(root, P), root.T))
        return cls(matmul(root.T, Q), jnp.clip(share, 0, 1 - 8 * data.eps))

    def solve(self, data: Data, rho: jax.Array, rhs: jax.Array) -> jax.Array:
        diagonal = data.weight * self.share + rho * (1 - self.share)
        return matvec(self.basis, rmatvec(self.basis, rhs) / diagonal)


def _sparse_solver(data: Data, rho: jax.Array) -> Map:
    """The same matrix's sparse factor. The Jacobian inside the cones is 1, and 0 on equalities."""
    slopes = data.product.split(jnp.asarray(centres(data.product), data.b.dtype)).jacobians
    sigma = rho * multipliers.first_sigma(data.eps)
    solve = newton.factor(data, slopes, lambda J: rho * jnp.where(J == 0, _EQUALITY, 1), sigma)
    return lambda rhs: solve(rhs)[0]


class _Updates(NamedTuple):
    """ADMM's updates for Ax − b = z, with a proximal term on x, at the penalties rho·R."""

    data: Data
    solve: Map

    def minimise(self, state: SplitState) -> jax.Array:
        # As a correction to x, so that the factor's rounding does not move the fixed point.
        x, z, y, penalty = state
        gradient = self.data.stationarity(x, y + penalty * (self.image(x) - z))
        return x - self.solve(gradient)

    def image(self, x: jax.Array) -> jax.Array:
        return self.data.image(x)

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.data.split(v, z, rho)


class Quick(Phase):
    """The rounds. Where Newton's method does not help, ADMM goes on as if it had not run."""

    burst = _ADMM_STEPS + newton.STEPS
    budget = _ROUNDS * burst
    factor: Factor | None = None

    def __init__(self, data: Data, options: Options):
        self.data, self.options = data, options
        self.pooling = loop.Pooling(cpu_width=newton.cpu_width(data))

    def prepared(self, state: Run, best: Answer, needed: jax.Array) -> Self:
        return self if self.data.tables else self.replace(factor=Factor.of(self.data))

    def advance(self, run: Run, best: Answer, turn: loop.Round) -> Advance:
        data, options, ((x, s, y), rho) = self.data, self.options, run[:2]
        if self.factor is None:
            updates = _Updates(data, _sparse_solver(data, rho))
        else:
            updates = _Updates(data, functools.partial(self.factor.solve, data, rho))
        start, steps = (
            SplitState(x, -s, y, rho * _stiffness(data)),
            jnp.minimum(turn.steps, _ADMM_STEPS),
        )
        end = turn._replace(steps=steps, burst=_ADMM_STEPS).repeat(
            lambda state: admm.step(updates, state, options.relaxation), start
        )
        limit = jnp.where(turn.live, turn.steps - steps, 0)
        rtol = relative_tolerance(data, options)
        point, more = newton.finish(data, Point(end.x, -end.z, end.y), rho, rtol, limit)
        if options.rho is None:
            free = data.product.cones.zero
            rho = admm.matched_rho(*(at._replace(y=at.y[free:], rho=rho) for at in (start, end)))
            # The rounds are few, so go twice as far as that cautious rule.
            rho = jnp.where(rho > 0, rho * (rho / run.rho), run.rho)
        found = excess.checked(data, point, options, turn.live)
        return Advance(run._replace(point=point, rho=rho), found, steps + more)
