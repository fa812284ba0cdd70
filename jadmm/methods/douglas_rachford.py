"""Douglas-Rachford splitting."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import inputs
from jadmm.linalg import tree
from jadmm.methods.method import Method, Report, Residuals, balanced_rho, first_rho, objective
from jadmm.methods.solve import MAX_ITER, solve
from jadmm.prox.function import Function, as_point
from jadmm.solution import Solution


class DouglasRachfordState(NamedTuple):
    """The governing sequence w, the last outputs of f's and g's proxes, and y ∈ ∂g(x)."""

    w: Any
    x_f: Any
    x: Any
    y: Any
    rho: jax.Array


class DouglasRachford(Method):
    """Douglas-Rachford for f(x) + g(x), as `init` and `step`. See `jadmm.douglas_rachford`."""

    f: Function
    g: Function
    rho: Any = None
    relaxation: Any = 1.0

    State: ClassVar[type] = DouglasRachfordState
    iterates: ClassVar[tuple[str, ...]] = ("w",)

    def __post_init__(self) -> None:
        self._prepare("f", "g")

    def init(self, x0: Any) -> DouglasRachfordState:
        x0 = as_point(x0)
        self.f.check(x0)
        self.g.check(x0)
        rho = first_rho(self.rho, x0, self.f, self.g)
        return DouglasRachfordState(x0, x0, x0, tree.zeros_like(x0), rho)

    def step(self, state: DouglasRachfordState) -> DouglasRachfordState:
        w, rho = state.w, state.rho
        x_f = self.f.prox(w, 1 / rho)
        reflected = tree.sub(tree.scale(2, x_f), w)
        x = self.g.prox(reflected, 1 / rho)
        w = tree.add_scaled(w, self.relaxation, tree.sub(x, x_f))
        return DouglasRachfordState(w, x_f, x, tree.scale(rho, tree.sub(reflected, x)), rho)

    def residuals(self, before: DouglasRachfordState, after: DouglasRachfordState) -> Residuals:
        _, x_f, x, y, rho = after
        apart = tree.norm(tree.sub(x_f, x))
        size, pull = jnp.maximum(tree.norm(x_f), tree.norm(x)), tree.norm(y)
        root = tree.size(x) ** 0.5
        return Residuals(
            apart, rho * apart, size, pull, size + pull / rho, rho * size + pull, root, root
        )

    def report(self, state: DouglasRachfordState) -> Report:
        return Report(state.x, state.x, state.y, objective(self.f(state.x_f), self.g(state.x)))

    def adapt(self, state: DouglasRachfordState, residuals: Residuals) -> DouglasRachfordState:
        return _with_rho(state, balanced_rho(state.rho, residuals)) if self.rho is None else state

    def resume(self, state: DouglasRachfordState) -> DouglasRachfordState:
        return state if self.rho is None else _with_rho(state, first_rho(self.rho, state.x))


def _with_rho(state: DouglasRachfordState, rho: jax.Array) -> DouglasRachfordState:
    # At a fixed point w = x − y/rho.
    return state._replace(w=tree.add_scaled(state.w, 1 / state.rho - 1 / rho, state.y), rho=rho)


def douglas_rachford(
    f: Function,
    g: Function,
    x0: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = 1.0,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise f(x) + g(x)."""
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    arguments = {"f": f, "g": g, "rho": options.rho, "relaxation": options.relaxation}
    return solve(DouglasRachford, arguments, x0, options, warm_start)
