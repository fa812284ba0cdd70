"""Newton steps of the method of multipliers, from ADMM's state and back to one.

ADMM finds the pattern of the answer soon, but between flat pieces its digits come slowly. Here the
variables are lengths·x, and the objective is divided by ADMM's rho. The rows are x's copy and then
the predictions, but a loss that is `Smooth` has no rows: its own Hessian takes their place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.maps import Dense
from jadmm.methods.base import multipliers, systems
from jadmm.methods.base.admm_state import ADMMState
from jadmm.methods.base.graph.table import Table
from jadmm.methods.base.multipliers import Iterate
from jadmm.prox.function import Function
from jadmm.prox.protocols import Differentiable, Iterative

# The most steps of one leap. A linear program takes some tens.
_STEPS = 100
# A leap ends after this many steps in a row that bring no better point.
_PATIENCE = 30
# It counts as a success if it cuts the residuals to this share.
_USEFUL = 0.25
# Residuals within this many roundings cannot be improved on.
_FLOOR = 4


def has_hessian(g: Any, z: jax.Array) -> bool:
    """Whether JAX can differentiate g's gradient. A user's own rule or callback may forbid it."""
    try:
        jax.eval_shape(lambda z: jax.jvp(g.gradient, (z,), (z,)), z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _split(f: Any, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`multipliers.Model.split` for one function. Its y keeps its digits however large rho is."""
    moved, slope = jax.jvp(lambda z: f.prox(z + v / rho, 1 / rho), (z,), (jnp.ones_like(z),))
    if f.offers(Differentiable):
        return moved, f.gradient(moved)
    return moved, jnp.where(slope == 0, v + rho * (z - moved), f.conjugate_prox(v + rho * z, rho))


class Model(NamedTuple):
    """The problem as a `multipliers.NewtonModel`, on flat vectors. `origin` is −c."""

    f: Function
    g: Any
    A: Dense
    table: Table
    origin: jax.Array
    unit: jax.Array

    def point(self, flat: jax.Array) -> jax.Array:
        """The user's x."""
        return flat.reshape(-1, *self.origin.shape[1:]) / self.table.lengths

    def joined(self, of_x: jax.Array, of_z: jax.Array) -> jax.Array:
        """One entry for each row."""
        return of_x.ravel() if self._is_smooth else jnp.concatenate([of_x.ravel(), of_z.ravel()])

    def apart(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse of `joined`."""
        rows = rows.reshape(-1, *self.origin.shape[1:])
        n = self.A.shape[1]
        return rows[:n], rows[n:]

    def loss_slope(self, prediction: jax.Array, y: jax.Array) -> jax.Array:
        """ADMM's u."""
        return self.g.gradient(prediction) / self.unit if self._is_smooth else self.apart(y)[1]

    def prediction(self, x: jax.Array) -> jax.Array:
        """Ax − c."""
        return self.A(self.point(x)) + self.origin

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        pull = self.A.adjoint(self.loss_slope(self.prediction(x), y), x) / self.table.lengths
        return (pull + self.table.copy * self.apart(y)[0]).ravel()

    def bend(self, x: jax.Array, d: jax.Array) -> Callable[[jax.Array], jax.Array]:
        if not self._is_smooth:
            return jnp.zeros_like
        prediction, move = self.prediction(x), self.A(self.point(d))
        first = self.g.gradient(prediction)
        return lambda t: tree.vdot(self.g.gradient(prediction + t * move) - first, move) / self.unit

    def D(self, x: jax.Array) -> jax.Array:
        return self.joined(self.table.copy * x, self.A(self.point(x)))

    def offset(self) -> jax.Array:
        copies = jnp.zeros_like(self.origin, shape=(self.A.shape[1], *self.origin.shape[1:]))
        return self.joined(copies, -self.origin)

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        (v_f, v_g), (z_f, z_g), w, unit = (
            self.apart(v),
            self.apart(z),
            self.table.weights,
            self.unit,
        )
        x, y_f = _split(self.f, unit * w * v_f, z_f / w, unit * w**2 * rho)
        z_g, y_g = (z_g, v_g) if self._is_smooth else _split(self.g, unit * v_g, z_g, unit * rho)
        return self.joined(w * x, z_g), self.joined(y_f / w, y_g) / unit

    def solve_hessian(self, at: Iterate, rhs: jax.Array) -> jax.Array:
        def gradient(d: jax.Array) -> jax.Array:
            move = self.D(d)
            z = self.split(at.y + at.rho * move, at.z, at.rho)[0]
            return self.stationarity(at.x + d, at.y + at.rho * (move - (z - at.z)))

        return systems.solve(jax.linearize(gradient, jnp.zeros_like(rhs))[1], at.sigma, rhs)

    def rounding(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        eps, u = jnp.finfo(x.dtype).eps, self.loss_slope(self.prediction(x), y)
        return eps * tree.norm(x) / len(y) ** 0.5, eps * tree.norm(u) / len(x) ** 0.5

    @property
    def _is_smooth(self) -> bool:
        return self.g.offers(Iterative)


class _Search(NamedTuple):
    at: Iterate
    best: tuple[jax.Array, jax.Array, jax.Array]
    least: jax.Array
    steps: jax.Array
    idle: jax.Array


def leap(model: Model, state: ADMMState) -> tuple[ADMMState, jax.Array]:
    """The state at the best point that the steps reach, and whether that is far better."""
    table, (x, z, u) = model.table, state[:3]
    eps = jnp.finfo(x.dtype).eps

    def error(x: jax.Array, z: jax.Array, y: jax.Array) -> jax.Array:
        return tree.norm(model.D(x) - model.offset() - z) + tree.norm(model.stationarity(x, y))

    def advance(last: _Search) -> _Search:
        at = multipliers.step(model, last.at)
        found = error(*at[:3])
        is_better = found < last.least
        best, least = tree.where(is_better, (at[:3], found), (last.best, last.least))
        return _Search(at, best, least, last.steps + 1, jnp.where(is_better, 0, last.idle + 1))

    def is_going(search: _Search) -> jax.Array:
        floor = _FLOOR * eps * (tree.norm(search.at.x) + tree.norm(u))
        return (search.steps < _STEPS) & (search.idle < _PATIENCE) & (search.least > floor)

    one, flat = jnp.ones_like(state.rho), (table.lengths * x).ravel()
    y = model.joined(-model.A.adjoint(u, x) / table.weights, u)
    start = flat, *model.split(y, model.joined(table.weights * x, z), one)
    first, zero = error(*start), jnp.int32(0)
    search = _Search(multipliers.begin(*start, one), start, first, zero, zero)
    end = lax.while_loop(is_going, advance, loop.varying(search))

    flat, rows, y = end.best
    prediction, copy = model.prediction(flat), model.apart(rows)[0]
    z = prediction if model.g.offers(Iterative) else model.apart(rows)[1]
    u = model.loss_slope(prediction, y)
    leapt = ADMMState(copy / table.weights, z, u, state.rho, tree.zeros_like(state.sizes))
    is_useful = end.least < _USEFUL * first
    return tree.where(is_useful, leapt, state), is_useful
