"""The alternating direction method of multipliers."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jadmm import inputs
from jadmm.linalg import tree
from jadmm.methods.method import Method, Report, Residuals, balanced_rho, first_rho, objective
from jadmm.methods.solve import MAX_ITER, solve
from jadmm.prox.function import Function, as_point
from jadmm.solution import Solution

RELAXATION = 1.8


class ADMMState(NamedTuple):
    """The iterates of scaled ADMM. The multiplier is y = rho·u."""

    x: Any
    z: Any
    u: Any
    rho: jax.Array


class ADMM(Method):
    """ADMM for f(x) + g(z) subject to x = z, as `init` and `step`. See `jadmm.admm`."""

    f: Function
    g: Function
    rho: Any = None
    relaxation: Any = RELAXATION

    State: ClassVar[type] = ADMMState
    iterates: ClassVar[tuple[str, ...]] = ("z", "u")

    def __post_init__(self) -> None:
        self._prepare("f", "g")

    def init(self, x0: Any) -> ADMMState:
        x0 = as_point(x0)
        self.f.check(x0)
        self.g.check(x0)
        return ADMMState(x0, x0, tree.zeros_like(x0), first_rho(self.rho, x0, self.f, self.g))

    def step(self, state: ADMMState) -> ADMMState:
        _, z, u, rho = state
        x = self.f.prox(tree.sub(z, u), 1 / rho)
        v = tree.add(tree.add_scaled(z, self.relaxation, tree.sub(x, z)), u)
        z = self.g.prox(v, 1 / rho)
        u = tree.sub(v, z)
        return ADMMState(x, z, u, rho)

    def residuals(self, before: ADMMState, after: ADMMState) -> Residuals:
        x, z, u, rho = after
        stationarity = tree.add(tree.sub(u, before.u), tree.sub(before.z, x))
        size, pull = jnp.maximum(tree.norm(x), tree.norm(z)), tree.norm(u)
        root = tree.size(x) ** 0.5
        primal, dual = tree.norm(tree.sub(x, z)), rho * tree.norm(stationarity)
        return Residuals(
            primal, dual, size, rho * pull, size + pull, rho * (size + pull), root, root
        )

    def report(self, state: ADMMState) -> Report:
        x, z, u, rho = state
        return Report(z, z, tree.scale(rho, u), objective(self.f(x), self.g(z)))

    def adapt(self, state: ADMMState, residuals: Residuals) -> ADMMState:
        return with_rho(state, balanced_rho(state.rho, residuals)) if self.rho is None else state

    def resume(self, state: ADMMState) -> ADMMState:
        return state if self.rho is None else with_rho(state, first_rho(self.rho, state.x))


def with_rho(state: ADMMState, rho: jax.Array) -> ADMMState:
    """The state at a new rho, with the same multiplier."""
    return state._replace(u=tree.scale(state.rho / rho, state.u), rho=rho)


def admm(
    f: Function,
    g: Function,
    x0: Any,
    *,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = RELAXATION,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise f(x) + g(z) subject to x = z."""
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    arguments = {"f": f, "g": g, "rho": options.rho, "relaxation": options.relaxation}
    return solve(ADMM, arguments, x0, options, warm_start)
