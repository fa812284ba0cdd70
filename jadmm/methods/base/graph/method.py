"""f(x) + g(z) subject to z = Ax − c, by projections on the graph of A (Parikh and Boyd 2014).

Plain ADMM must linearise the update of x, and then takes steps in proportion to A's condition
number. Here x has a copy that takes f's prox, and one factor absorbs A. The copy is weighted by
the columns' lengths, so their units do not matter. The state is plain ADMM's, in the user's units.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jadmm import prox
from jadmm.driver import positive_or_one
from jadmm.linalg import tree
from jadmm.linalg.maps import Dense, LinearMap, Sign
from jadmm.methods.base.admm_state import CURVED_RELAXATION, ADMMState, Lead, is_curved, with_rho
from jadmm.methods.base.constraint import checked_start, first_z, shapes, spread
from jadmm.methods.base.excess import Estimate, is_finite, unwrapped
from jadmm.methods.base.graph import bound, newton
from jadmm.methods.base.graph.table import Table, ties_of
from jadmm.methods.base.method import Method, Report, Residuals, balanced_rho, objective
from jadmm.methods.base.newton import is_known
from jadmm.methods.base.separation import separated
from jadmm.methods.base.systems import DIRECT_SIZE
from jadmm.methods.base.update import Update, gradient_noise
from jadmm.prox.function import Function
from jadmm.prox.protocols import Iterative, QuadraticForm
from jadmm.prox.rescaled import is_entrywise
from jadmm.pytree import static

# No table that is longer than this on both sides is factored.
_FACTOR_SIZE = 2000
# Penalties and sets that join x's entries, and whose prox is cheap.
_JOINT = (prox.GroupL2, prox.L2Norm, prox.Simplex, prox.L1Ball, prox.L2Ball)


def suits(f: Any, g: Any, A: LinearMap, B: LinearMap, x0: Any) -> bool:
    """Whether the problem is a penalty on x plus a loss of Ax − c, for a dense A."""
    is_posed = isinstance(A, Dense) and isinstance(B, Sign) and B.negative
    if not (is_posed and isinstance(f, Function) and isinstance(g, Function)):
        return False
    assert isinstance(A, Dense)
    m, n = A.shape
    is_shaped = getattr(x0, "ndim", 0) in (1, 2) and len(x0) == n and x0.size > 0
    is_penalty = is_entrywise(f) or type(unwrapped(f, prox.Scaled, prox.Shifted)) in _JOINT
    inner = unwrapped(g, prox.Scaled, prox.Shifted)
    is_support = type(inner) is prox.Conjugate and type(inner.f) is prox.Box
    if not (is_shaped and is_penalty and 0 < min(m, n) <= _FACTOR_SIZE):
        return False
    # A quadratic's update is exact already. Beside a map that is no table, that is the faster.
    return (is_support or is_finite(g)) and g.has_value() and (m > n or not f.offers(QuadraticForm))


class GraphForm(Method):
    """The method, for an x that is shaped `like` this array.

    If it `relaxes`, the state holds a `Lead`, which neither Anderson nor a derivative could follow.
    """

    f: Function
    g: Function
    A: Dense
    c: Any
    z0: Any
    like: jax.Array
    relaxes: bool = static()
    table: Table = dataclasses.field(init=False, repr=False)
    exact: bool = static(default=False, init=False, repr=False)

    State: ClassVar[type] = ADMMState
    derived: ClassVar[tuple[str, ...]] = ("sizes",)
    iterates: ClassVar[tuple[str, ...]] = ("x", "z", "u")

    def __post_init__(self) -> None:
        self._prepare("f", "g")
        # A penalty's kinks beside a smooth loss suit a copy of weight 1. At the loss's kinks only
        # about n rows hold x, which suits a lighter one, and so does a ridge.
        m, n = self.A.shape
        is_heavy = self.g.offers(prox.Differentiable) and not self.f.offers(prox.Differentiable)
        copy = 1.0 if is_heavy else min(n / m, 1) ** 0.25
        table = Table.of(self.A.entries, self.like.ndim, ties_of(self.f, self.like.shape), copy)
        vars(self).update(table=table, exact=False)

    def init(self, x0: Any) -> ADMMState:
        x, Ax = checked_start(self.f, self.A, x0)
        z = self.image(x) if self.z0 is None else first_z(Sign(), self.z0, Ax)
        self.g.check(z)
        if shapes(Ax) != shapes(z):
            raise ValueError(f"Ax has shape {shapes(Ax)}, but z0 has {shapes(z)}. Make them alike.")
        rho = positive_or_one(jnp.asarray(self._curvature(), x.dtype))
        lead = Lead(jnp.zeros_like(x), jnp.zeros_like(z)) if self.relaxes else None
        return ADMMState(x, z, jnp.zeros_like(z), rho, lead)

    def _curvature(self) -> Any:
        """The loss's. Else midway between 1 and the penalty's, in the same units. Else 1."""
        if (curvature := self.g.curvature()) is not None:
            return curvature
        if (curvature := self.f.curvature()) is not None:
            return jnp.sqrt(curvature / jnp.exp(jnp.mean(jnp.log(self.table.weights**2))))
        return 1

    def step(self, state: ADMMState) -> ADMMState:
        x_graph, z_graph, u = self._projected(state)
        x_target, z_target = self._targets(x_graph, z_graph, u)
        x = self.f.prox(x_target, 1 / (state.rho * self.table.weights**2))
        z = self._for_g(state.z, z_target, state.rho)
        lead = Lead(x - x_graph, z - z_graph) if self.relaxes else None
        return ADMMState(x, z, u, state.rho, lead)

    def _projected(self, state: ADMMState) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The nearest x and z on the graph, and the next u."""
        x, z, u, _, lead = state
        if self.relaxes:
            x, z = tree.add_scaled((x, z), CURVED_RELAXATION - 1, tuple(lead))
        residual = self.image(x) - z
        x_move = self.table.solve(self.A.adjoint(residual, x))
        z_move = residual - self.A(x_move)
        return x - x_move, z + z_move, u + z_move

    def _targets(self, x: jax.Array, z: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where the two proxes are taken. The copy's multiplier is the one that balances u."""
        return x - self.A.adjoint(u, x) / self.table.weights**2, z + u

    def image(self, x: jax.Array) -> jax.Array:
        """Ax − c."""
        Ax = self.A(x)
        return Ax if self.c is None else Ax - spread("c", self.c, Ax)

    def _slopes(self, before: ADMMState, after: ADMMState) -> tuple[jax.Array, jax.Array]:
        """A subgradient y of g at z, and what is left of Aᵀy by one of f at x."""
        (x_target, z_target), (x, z, _, rho, _) = self._targets(*self._projected(before)), after
        is_smooth = self.g.offers(prox.Differentiable)
        y = self.g.gradient(z) if is_smooth else self.g.conjugate_prox(rho * z_target, rho)  # type: ignore[attr-defined]
        penalty = rho * self.table.weights**2
        return y, self.A.adjoint(y, x) + self.f.conjugate_prox(penalty * x_target, penalty)

    def residuals(self, before: ADMMState, after: ADMMState) -> Residuals:
        (x, z, u, rho, _), table, norm = after, self.table, tree.norm
        y, slope = self._slopes(before, after)
        size = jnp.maximum(norm(self.A(x)), norm(z))
        terms, pull = size + table.norm * norm(table.lengths * x), norm(u)
        is_smooth = self.g.offers(prox.Differentiable)
        move = jnp.hypot(norm(table.weights * (x - before.x)), norm(z - before.z))
        primal = norm(self.image(x) - z)
        return Residuals(
            primal=primal,
            dual=norm(slope / table.lengths),
            primal_scale=size,
            dual_scale=norm(self.A.adjoint(y, x) / table.lengths),
            primal_noise=terms + pull,
            dual_noise=rho * table.norm * (terms + pull),
            primal_root=z.size**0.5,
            dual_root=x.size**0.5,
            primal_floor=terms,
            dual_floor=table.norm * gradient_noise(self.g.gradient, z) if is_smooth else None,  # type: ignore[attr-defined]
            dual_terms=rho * table.norm * pull,
            moves=(norm(u - before.u), rho * table.norm * move),
            reported=(primal, norm(slope)),
        )

    def estimate(self, before: ADMMState | None, after: ADMMState) -> Estimate:
        at = bound.Answer(self.f, self.g, self.A, self.table, after.x, after.z, self.image(after.x))
        return Estimate(at.value()) if before is None else at.estimate(*self._slopes(before, after))

    def report(self, state: ADMMState) -> Report:
        x, z = state.x, state.z
        return Report(x, z, state.rho * state.u, objective(self.f(x), self.g(z)))

    def adapt(self, state: ADMMState, residuals: Residuals) -> ADMMState:
        return with_rho(state, balanced_rho(state.rho, residuals))

    def infeasible(self, before: ADMMState, after: ADMMState) -> Any:
        if is_finite(self.g):
            return False
        for_f = Update(self.f, self.A, self.A.norm(after.x))
        sides = (for_f, before.x, after.x), (Update(self.g, Sign(True)), before.z, after.z)
        return separated(sides, after.u - before.u)

    def pieces(self, state: ADMMState) -> list[tuple[Function, Any]]:
        return [(self.f, state.x), (self.g, state.z)]

    def plain(self, state: ADMMState) -> tuple[Method, ADMMState]:
        return self.replace(exact=True, relaxes=False), state._replace(sizes=None)

    def units(self, state: ADMMState) -> dict[str, Any]:
        return {"x": self.table.weights}

    def wants_anderson(self) -> bool:
        return self.A.shape[1] > DIRECT_SIZE and not is_curved(self.f, self.g)

    def newton_size(self, state: ADMMState) -> int:
        is_fit = (
            newton.has_hessian(self.g, state.z) if self.g.offers(Iterative) else is_known(self.g)
        )
        return state.x.size if is_fit and state.x.size <= DIRECT_SIZE else 0

    def leap(self, state: ADMMState) -> tuple[ADMMState, jax.Array]:
        return newton.leap(
            newton.Model(self.f, self.g, self.A, self.table, self.image(0 * state.x), state.rho),
            state,
        )

    @property
    def _for_g(self) -> Update:
        return Update(self.g, exact=self.exact)
