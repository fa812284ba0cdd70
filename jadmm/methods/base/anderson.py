"""Safeguarded Anderson acceleration, around any method."""

import numbers
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jadmm.linalg import tree
from jadmm.linalg.lapack import cholesky, cholesky_solve
from jadmm.linalg.products import matmul, matvec, rmatvec
from jadmm.methods.base.excess import Estimate, Terms
from jadmm.methods.base.method import Method, Report, Residuals
from jadmm.prox.function import Function
from jadmm.pytree import static

MEMORY = 10


class AndersonState(NamedTuple):
    """The last accepted step, from `origin` to `inner`, and the differences of those before it.

    Attributes:
        inner: The wrapped method's state.
        origin: The state that it was a plain step from.
        images: Differences of successive T(w), one a row, newest first.
        changes: Differences of successive T(w) − w.
        known: How many steps were accepted since the memory was last cleared.
    """

    inner: Any
    origin: Any
    images: jax.Array
    changes: jax.Array
    known: jax.Array

    def __getattr__(self, name: str) -> Any:
        """The wrapped state's fields, such as `x`."""
        if name not in getattr(self.inner, "_fields", ()):
            raise AttributeError(name)
        return getattr(self.inner, name)


class Anderson(Method):
    """Step from the mix of the last `memory` iterates whose residual T(w) − w is least.

    A step that makes that residual grow is thrown away with the memory, and a plain one follows.
    Every state is the output of the method's own step, so its constraints and zeros are exact.
    It replaces the method's momentum, and derivatives do not go through it.
    """

    method: Method
    memory: int = static(default=MEMORY)

    State: ClassVar[type] = AndersonState

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise TypeError("method must come from jadmm.methods, as in Anderson(ADMM(f, g)).")
        if not (memory := self.memory_from(self.memory)):
            raise ValueError("memory must be at least 1.")
        vars(self).update(method=self.method.without_momentum(), memory=memory)

    @staticmethod
    def memory_from(anderson: Any) -> int:
        """The memory that a solver's keyword asks for: 0 for none."""
        if not isinstance(anderson, numbers.Integral) or int(anderson) < 0:
            raise TypeError(
                f"anderson must be True, False or a number of iterates to keep, not {anderson!r}. "
                "Under jit, make it static."
            )
        return MEMORY if anderson is True else int(anderson)

    def init(self, x0: Any) -> AndersonState:
        return self._afresh(self.method.init(x0))

    def step(self, state: AndersonState) -> AndersonState:
        inner, _, images, changes, known = state
        image, unravel = ravel_pytree(self.method.point(inner))
        residual = image - self._flat(state.origin)
        w = image - rmatvec(images, _weights(images, changes, residual))
        origin = self.method.at(inner, unravel(w))
        stepped = self.method.step(origin)
        new_image = self._flat(stepped)
        new_residual = new_image - w

        def push(rows: jax.Array, row: jax.Array) -> jax.Array:
            return jnp.where(known > 0, jnp.concatenate([row[None], rows[:-1]]), 0)

        images, changes = push(images, new_image - image), push(changes, new_residual - residual)
        accepted = (known < 2) | (tree.norm(new_residual) <= tree.norm(residual))
        advanced = AndersonState(stepped, origin, images, changes, known + 1)
        return tree.where(accepted, advanced, self._afresh(inner)._replace(origin=state.origin))

    def residuals(self, before: AndersonState, after: AndersonState) -> Residuals:
        return self.method.residuals(after.origin, after.inner)

    def report(self, state: AndersonState) -> Report:
        return self.method.report(state.inner)

    def adapt(self, state: AndersonState, residuals: Residuals) -> AndersonState:
        # A new step size makes a new map, of which the memory says nothing.
        inner = self.method.adapt(state.inner, residuals)
        same = tree.every(jax.tree.map(jnp.equal, inner, state.inner))
        return tree.where(same, state, self._afresh(inner))

    def resume(self, state: AndersonState) -> AndersonState:
        # The data may have changed, so the memory is dropped.
        return self._afresh(self.method.resume(state.inner))

    def renew(self, state: Any, fresh: AndersonState) -> AndersonState:
        return self._afresh(self.method.renew(without_memory(state), fresh.inner))

    def infeasible(self, before: AndersonState, after: AndersonState) -> Any:
        return self.method.infeasible(after.origin, after.inner)

    def applies(self, state: AndersonState) -> Any:
        return self.method.applies(state.inner)

    def pieces(self, state: AndersonState) -> list[tuple[Function, Any]]:
        return self.method.pieces(state.inner)

    def terms(self, before: AndersonState, after: AndersonState) -> list[Terms]:
        return self.method.terms(after.origin, after.inner)

    def estimate(self, before: AndersonState | None, after: AndersonState) -> Estimate | None:
        return self.method.estimate(None if before is None else after.origin, after.inner)

    def plain(self, state: AndersonState) -> tuple[Method, Any]:
        return self.method.plain(state.inner)

    def valid(self) -> Any:
        return self.method.valid()

    def _flat(self, inner: Any) -> jax.Array:
        return ravel_pytree(self.method.point(inner))[0]

    def _afresh(self, inner: Any) -> AndersonState:
        w = self._flat(inner)
        blank = jnp.zeros((self.memory, w.size), w.dtype)
        return AndersonState(inner, inner, blank, blank, jnp.int32(0))


def without_memory(state: Any) -> Any:
    """The wrapped method's state, if `state` is Anderson's."""
    return state.inner if isinstance(state, AndersonState) else state


def _weights(images: jax.Array, changes: jax.Array, residual: jax.Array) -> jax.Array:
    """Regularised least squares. Charging for `images` bounds the leap where T only translates."""
    info = jnp.finfo(residual.dtype)
    lengths = jnp.sqrt(jnp.sum(images**2 + changes**2, axis=1))
    scale = jnp.where(lengths > 0, 1 / lengths, 0)
    scaled = scale[:, None] * changes
    ridge = float(info.eps) ** 0.6 * jnp.eye(len(scale), dtype=scale.dtype)
    lower = cholesky(matmul(scaled, scaled.T) + ridge)
    return scale * cholesky_solve(lower, matvec(scaled, residual))
