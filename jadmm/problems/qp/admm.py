"""ADMM on the equilibrated problem, which finds the active rows of most QPs that share P and A.

One basis T makes both TᵀPT and TᵀAᵀRAT diagonal, where R weighs the rows. So every instance has its
own rho, and a step is still two products with one shared matrix.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jadmm import loop
from jadmm.driver import Advance, Certificate, Phase, Watch, positive_or_one
from jadmm.inputs import Options
from jadmm.linalg import lapack, tree
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.loop.batching import if_anyone
from jadmm.methods import relaxed
from jadmm.methods.relaxed import SplitState
from jadmm.problems.qp.certificate import Point, certify
from jadmm.problems.qp.data import Data, balance, diagnose, sizes
from jadmm.problems.qp.factors import ROUGH
from jadmm.problems.qp.state import ADMM_AGE, INTERIOR_AGE, POLISH_AGE, QPState

_FIRST_RHO = 0.3
# The active rows are taken as found once a step moves the iterate by this share of its size.
_SETTLED = 1e-4


class _Basis(NamedTuple):
    """x = T·c has the rows √R·Ax = U·c, and the curvatures `own` from P and `added` from them."""

    T: jax.Array
    U: jax.Array
    own: jax.Array
    added: jax.Array

    @classmethod
    def of(cls, P: jax.Array, A: jax.Array) -> Self:
        size, (P, A) = jnp.max(jnp.abs(P)), (jnp.where(jnp.isfinite(M), M, 0) for M in (P, A))
        values, vectors = lapack.eigh(P / positive_or_one(size) + matmul(A.T, A))
        # A direction that neither matrix sees stays at zero.
        seen = values > 8 * jnp.finfo(P.dtype).eps * values[-1]
        T = vectors * jnp.where(seen, values**-0.5, 0)[None]
        U = matmul(A, T)
        added, turn = lapack.eigh(matmul(U.T, U))
        added = jnp.clip(added, 0, 1)
        return cls(matmul(T, turn), matmul(U, turn), size * (1 - added), added)


class _Run(NamedTuple):
    at: SplitState
    age: jax.Array


class Admm(Phase):
    """Bursts of ADMM, with one rho that equalities multiply. The next phase passes its answer."""

    burst = 50

    def __init__(self, data: Data, options: Options, shared: bool):
        m, n = data.A.shape
        self.given, self.options, self.private = data, options, not shared
        scratch = 16 * (m + n) if shared else n * (4 * n + 2 * m)
        self.pooling = loop.Pooling(drain=loop.platform() != "cpu", scratch=scratch)

    def wanted(self, state: QPState, best: Point) -> jax.Array:
        return (state.age < INTERIOR_AGE) & ~best.close

    def enter(self, state: QPState, best: Point) -> _Run:
        data = self.data = self.given.symmetrised()
        apart = data.lower < data.upper
        self.apart = apart if self.private else loop.anyone(apart)
        stiffness = jnp.where(self.apart, data.q.dtype.type(1), min(1000, data.eps**-0.25) ** 0.5)

        def prepare() -> tuple:
            even, d, e = balance(data)
            length, cost = sizes(even)
            basis = _Basis.of(even.P, even.A * stiffness[:, None])
            return basis, d, e * stiffness, cost / length, diagnose(data)

        skipped = tree.zeros_like(jax.eval_shape(prepare))
        prepared = if_anyone(self.wanted(state, best), prepare, skipped)
        self.basis, self.d, self.e, self.rho_unit, self.faults = prepared
        rho = jnp.where(state.age > ADMM_AGE, state.rho[0], _FIRST_RHO)
        rho = rho if self.options.rho is None else jnp.full_like(rho, self.options.rho)
        at = SplitState(state.x, state.z * self.e, state.y / self.e, rho * self.rho_unit)
        return _Run(at, jnp.maximum(state.age, ADMM_AGE))

    def advance(self, run: _Run, best: Point, turn: loop.Round) -> Advance:
        (start, age), data, (T, U, own, added) = run, self.data, self.basis
        steps = jnp.where(self.faults.none, jnp.minimum(turn.steps, INTERIOR_AGE - age), 0)
        lower, upper, rho = data.lower * self.e, data.upper * self.e, start.rho
        slope, gain = rmatvec(T, self.d * data.q), 1 / positive_or_one(own + rho * added)
        given = U, lower, upper, rho * gain, gain * slope, self.options.relaxation

        def step(w: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The next w = z + y/rho and the c of its x, in the dtype of w."""
            U, lower, upper, pull, shift, relaxation = tree.cast(given, w.dtype)

            def prox(w: jax.Array) -> jax.Array:
                return jnp.clip(w, lower, upper)

            c = pull * rmatvec(U, 2 * prox(w) - w) - shift
            return relaxed.condensed_step(lambda _: matvec(U, c), prox, w, relaxation), c

        # Only a fixed rho asks for the iterates themselves.
        w = (start.z + start.y / rho).astype(ROUGH if self.options.rho is None else rho.dtype)
        early = turn._replace(steps=steps - 1, burst=turn.burst - 1)
        before = early.repeat(lambda w: step(w)[0], w).astype(rho.dtype)
        w, c = step(before)
        x, z = self.d * matvec(T, c), jnp.clip(w, lower, upper)
        end = SplitState(x, z, rho * (w - z), rho)
        found = certify(data, x, end.y * self.e, best.ceiling, self.options)
        settled = jnp.max(jnp.abs(w - before)) <= _SETTLED * jnp.max(jnp.abs(w) * self.apart)
        if self.options.rho is None:
            moves = (at._replace(z=at.z * self.apart, y=at.y * self.apart) for at in (start, end))
            end = end._replace(rho=jnp.fmax(relaxed.matched_rho(*moves), rho / 4))
        age = jnp.where(settled & (self.options.rho is None), POLISH_AGE, age + steps)
        ended = _Run(end, jnp.where(found.point.close, POLISH_AGE, age))
        ended = tree.where(jnp.isfinite(found.primal + found.dual), ended, run)
        return Advance(ended, found._replace(proofs=self.faults.cases), steps)

    def adapt(
        self, run: _Run, found: Certificate, turn: loop.Round, watch: Watch
    ) -> tuple[_Run, jax.Array]:
        return run, run.age < INTERIOR_AGE

    def leave(self, run: _Run, entered: QPState) -> QPState:
        (x, z, y, rho), age = run
        rho = jnp.full_like(entered.rho, rho / self.rho_unit)
        return entered._replace(x=x, z=z / self.e, y=y * self.e, rho=rho, age=age)
