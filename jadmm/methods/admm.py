"""The alternating direction method of multipliers."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import inputs
from jadmm.driver import Error
from jadmm.linalg import tree
from jadmm.linalg.maps import Dense, Sign, as_map
from jadmm.methods.base.admm_state import (
    CURVED_RELAXATION,
    FLAT_RELAXATION,
    ADMMState,
    Sizes,
    is_curved,
    with_rho,
)
from jadmm.methods.base.constraint import as_data, checked_start, first_z, shapes, spread
from jadmm.methods.base.excess import Terms, slack_of
from jadmm.methods.base.graph.method import GraphForm, suits
from jadmm.methods.base.keywords import with_common_keywords
from jadmm.methods.base.method import (
    Method,
    Report,
    Residuals,
    balanced_rho,
    first_rho,
    known_sum,
    objective,
)
from jadmm.methods.base.separation import separated
from jadmm.methods.base.solve import MAX_ITER, solve
from jadmm.methods.base.update import Update, Way, factor_for, pull_at_zero
from jadmm.prox import LeastSquares, SquaredL2
from jadmm.prox.function import Function, as_function, like
from jadmm.pytree import static
from jadmm.solution import Solution

_EXACT = {Way.PROX, Way.FACTOR}


class ADMM(Method):
    """ADMM for f(x) + g(z) subject to Ax + Bz = c, as `init` and `step`. See `jadmm.admm`."""

    f: Function
    g: Function
    rho: Any = None
    relaxation: Any = None
    _: dataclasses.KW_ONLY
    A: Any = None
    B: Any = None
    c: Any = None
    z0: Any = None
    factors: Any = dataclasses.field(default=None, init=False, repr=False)
    exact: bool = static(default=False, init=False, repr=False)

    State: ClassVar[type] = ADMMState
    derived: ClassVar[tuple[str, ...]] = ("sizes",)
    rescales: ClassVar[bool] = True

    def __post_init__(self) -> None:
        A, B = as_map("A", self.A), as_map("B", self.B, negative=True)
        f, g = as_function("f", self.f).prepare(), as_function("g", self.g).prepare()
        if self.relaxation is None:
            vars(self).update(relaxation=CURVED_RELAXATION if is_curved(f, g) else FLAT_RELAXATION)
        factors = factor_for(f, A), factor_for(g, B)
        vars(self).update(f=f, g=g, A=A, B=B, factors=factors, exact=False)
        vars(self).update(c=as_data("c", self.c), z0=as_data("z0", self.z0))

    def init(self, x0: Any) -> ADMMState:
        x, Ax = checked_start(self.f, self.A, x0)
        z, Bz = checked_start(self.g, self.B, first_z(self.B, self.z0, self._rest(Ax)), "B")
        if shapes(Ax) != shapes(Bz):
            raise ValueError(
                f"Ax has shape {shapes(Ax)}, but Bz has shape {shapes(Bz)}. "
                "Give A and B the same number of rows."
            )
        valid = jnp.asarray(self.A.valid(x) & self.B.valid(z))
        pulls = pull_at_zero(self.f, x), pull_at_zero(self.g, z)
        sizes = Sizes(self.A.norm(x), self.B.norm(z), *pulls, valid)
        rho = first_rho(self.rho, x, self.f, self.g)
        if self.rho is None:
            by_g = self.f.curvature() is None and self.g.curvature() is not None
            rho /= (sizes.B if by_g else sizes.A) ** 2
        return ADMMState(x, z, tree.zeros_like(Ax), rho, sizes)

    def step(self, state: ADMMState) -> ADMMState:
        """The three updates of Boyd, Parikh, Chu, Peleato and Eckstein (2011), section 3."""
        x, z, u, rho, sizes = state
        minimise_f, minimise_g = self.updates(state)
        c_minus_Bz = self._rest(self.B(z))

        # x ← argmin f(x) + (rho/2)‖Ax + Bz − c + u‖²
        x = minimise_f(x, tree.sub(c_minus_Bz, u), rho)

        # Over-relaxation puts relaxation·Ax + (1 − relaxation)·(c − Bz) in the place of Ax.
        Ax = tree.add_scaled(c_minus_Bz, self.relaxation, tree.sub(self.A(x), c_minus_Bz))

        # z ← argmin g(z) + (rho/2)‖Ax + Bz − c + u‖²
        target = self._rest(tree.add(Ax, u))
        z = minimise_g(z, target, rho)

        # u ← u + Ax + Bz − c
        u = tree.sub(self.B(z), target)
        return ADMMState(x, z, u, rho, sizes)

    def residuals(self, before: ADMMState, after: ADMMState) -> Residuals:
        for_f, for_g = self.updates(after)
        v = tree.sub(self._rest(self.B(before.z)), before.u)
        slope = tree.add(after.u, tree.sub(v, self.A(after.x)))
        error = for_f.error(before.x, after.x, v, after.rho)
        dual = tree.norm(tree.add_scaled(error, after.rho, self.A.adjoint(slope, after.x)))
        if for_g.way is not Way.PROX:
            error = for_g.error(before.z, after.z, tree.sub(self.B(after.z), after.u), after.rho)
            dual = jnp.hypot(dual, tree.norm(error) * for_f.norm / for_g.norm)
        move = tree.norm(self.B(tree.sub(after.z, before.z)))
        for update, old, new in ((for_f, before.x, after.x), (for_g, before.z, after.z)):
            if update.way is Way.LINEARISED:
                move += update.norm * tree.norm(tree.sub(new, old))
        moves = tree.norm(tree.sub(after.u, before.u)), after.rho * for_f.norm * move
        return self.measure(after, dual)._replace(moves=moves)

    def measure(self, state: ADMMState, dual: jax.Array) -> Residuals:
        """The residuals of a state whose distance from stationarity is `dual`."""
        x, z, u, rho, sizes = state
        (for_f, for_g), sizes = self.updates(state), sizes or Sizes()
        Ax, Bz, a, b = self.A(x), self.B(z), for_f.norm, for_g.norm
        size, pull = jnp.maximum(tree.norm(Ax), tree.norm(Bz)), tree.norm(u)
        if self.c is not None:
            size = jnp.maximum(size, tree.norm(spread("c", self.c, Ax)))
        terms = size if self._is_copy else size + a * tree.norm(x) + b * tree.norm(z)
        g_floor = for_g.floor(z, sizes.g)
        return Residuals(
            primal=tree.norm(tree.sub(Ax, self._rest(Bz))),
            dual=dual,
            primal_scale=size,
            dual_scale=rho * tree.norm(self.A.adjoint(u, x)),
            primal_noise=terms + pull,
            dual_noise=rho * a * (terms + pull),
            primal_root=tree.size(u) ** 0.5,
            dual_root=tree.size(x) ** 0.5,
            primal_floor=terms,
            dual_floor=known_sum(
                for_f.floor(x, sizes.f), g_floor if g_floor is None else g_floor * a / b
            ),
            dual_terms=rho * a * pull,
            slack=self._slack(state, Ax, terms),
        )

    def report(self, state: ADMMState) -> Report:
        x, z, y = state.x, state.z, tree.scale(state.rho, state.u)
        return Report(z if self._is_copy else x, z, y, objective(self.f(x), self.g(z)))

    def adapt(self, state: ADMMState, residuals: Residuals) -> ADMMState:
        return with_rho(state, balanced_rho(state.rho, residuals)) if self.rho is None else state

    def resume(self, state: ADMMState) -> ADMMState:
        return state if self.rho is None else with_rho(state, first_rho(self.rho, state.x))

    def infeasible(self, before: ADMMState, after: ADMMState) -> Any:
        for_f, for_g = self.updates(after)
        residual = tree.sub(self.A(after.x), self._rest(self.B(after.z)))
        return separated([(for_f, before.x, after.x), (for_g, before.z, after.z)], residual)

    def applies(self, state: ADMMState) -> Any:
        return (state.sizes or Sizes()).valid

    def pieces(self, state: ADMMState) -> list[tuple[Function, Any]]:
        return [(self.f, state.x), (self.g, state.z)]

    def terms(self, before: ADMMState | None, after: ADMMState) -> list[Terms]:
        if not isinstance(self.B, Sign):
            return []
        f, g, A, B, (x, z, u, rho, _) = self.f, self.g, self.A, self.B, after
        y, at = tree.scale(rho, u), B(self._rest(A(x)))
        if self._is_copy:
            ways = [Terms(f, z, A(y), g, z)]
        else:
            ways = [Terms(f, x, A.adjoint(y, x), g, at, (z, tree.scale(-1, B(y))))]
        if before is None:
            return ways
        # The update of x gives a subgradient of f, so g can be the quadratic too.
        v = tree.sub(self._rest(B(before.z)), before.u)
        error = self.updates(after)[0].error(before.x, x, v, rho)
        slope = tree.add_scaled(error, rho, A.adjoint(tree.sub(v, A(x)), x))
        if self._is_copy:
            ways.append(Terms(g, z, slope, f, z, (x, slope)))
        elif (gram := A.gram()) is not None:
            pull = B(tree.add_scaled(y, -1 / gram, A(tree.add(slope, A.adjoint(y, x)))))
            ways.append(Terms(g, at, pull, f, x))
        elif isinstance(A, Dense) and type(g) is SquaredL2 and x.ndim == 1:
            root = jnp.sqrt(spread("weight", g.weight, z))
            target = self._rest(B(spread("center", g.center, z)))
            fit = LeastSquares(root[:, None] * like(A.entries, x), root * target)
            ways.append(Terms(fit, x, slope, f, x))
        return ways

    def plain(self, state: ADMMState) -> tuple[Method, ADMMState]:
        return self.replace(exact=True), state

    def wants_anderson(self) -> bool:
        # A linearised step between flat pieces spirals slowest of all: Anderson takes about a tenth
        # of the steps there. Elsewhere it saves less than its own cost may be.
        ways = Update(self.f, self.A).way, Update(self.g, self.B).way
        return self.rho is None and Way.LINEARISED in ways and not is_curved(self.f, self.g)

    @property
    def iterates(self) -> tuple[str, ...]:  # type: ignore[override]
        starts_from_x = Update(self.f, self.A, exact=self.exact).way is not Way.PROX
        return ("x", "z", "u") if starts_from_x else ("z", "u")

    def units(self, state: ADMMState) -> dict[str, Any]:
        sides = zip("xz", self.updates(state), strict=True)
        return {name: side.norm for name, side in sides if not isinstance(side.A, Sign)}

    def unknowns(self, state: ADMMState) -> Any:
        ways = {side.way for side in self.updates(state)}
        if ways <= _EXACT:  # The argument of g's update gives both z and u.
            return tree.sub(self.B(state.z), state.u)
        return self.point(state) if ways <= {*_EXACT, Way.LINEARISED} else None

    def from_unknowns(self, state: ADMMState, unknowns: Any) -> ADMMState:
        sides = self.updates(state)
        if not {side.way for side in sides} <= _EXACT:
            return self.at(state, unknowns)
        z = sides[1](state.z, unknowns, state.rho)
        return state._replace(z=z, u=tree.sub(self.B(z), unknowns))

    def updates(self, state: ADMMState) -> tuple[Update, Update]:
        """The subproblems in x and in z."""

        def side(f: Function, A: Any, point: Any, i: int) -> Update:
            if isinstance(A, Sign):
                return Update(f, A, exact=self.exact)
            norm = A.norm(point) if state.sizes is None else state.sizes[i]
            factor = self.factors[i] if getattr(point, "ndim", 0) == 1 else None
            return Update(f, A, norm, factor, self.exact)

        return side(self.f, self.A, state.x, 0), side(self.g, self.B, state.z, 1)

    def _slack(self, state: ADMMState, Ax: Any, terms: jax.Array) -> Error | None:
        if self._is_copy or not isinstance(self.B, Sign):
            return None
        return slack_of(self.f, self.g, state.x, state.z, self.B(self._rest(Ax)), terms)

    @property
    def _is_copy(self) -> bool:
        """Whether the constraint is x = z."""
        signs = isinstance(self.A, Sign) and isinstance(self.B, Sign)
        return signs and self.A.negative != self.B.negative and self.c is None

    def _rest(self, term: Any) -> Any:
        """c − term."""
        if self.c is None:
            return jax.tree.map(jnp.negative, term)
        return tree.sub(spread("c", self.c, term), term)


@with_common_keywords
def admm(
    f: Function,
    g: Function,
    x0: Any,
    *,
    A: Any = None,
    B: Any = None,
    c: Any = None,
    z0: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_iter: int = MAX_ITER,
    rho: Any = None,
    relaxation: Any = None,
    anderson: bool | int | None = None,
    warm_start: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise f(x) + g(z) subject to Ax + Bz = c, for one instance.

    An update is exact where its map is a scalar, a linear solve where its function is quadratic,
    a warm-started inner iteration for `prox.Smooth`, and linearised otherwise. A penalty on x
    plus a loss of Ax − c, with a dense A, is solved in graph form, which takes A's columns in any
    units. Giving `rho`, `atol` or `relaxation` turns that off.

    Args:
        f: A function of x from `jadmm.prox`.
        g: A function of z.
        x0: An array or a pytree: the shape, the dtype and the starting point.
        A: A matrix, a nonzero scalar, a sparse matrix or a linear function. `None` is I.
        B: Likewise. `None` is −I.
        c: The right-hand side, which broadcasts to Ax. `None` is 0.
        z0: Where z starts. It is needed only when B is a function.
        anderson: How many past iterates Anderson acceleration mixes. `True` is 10. `None` turns it
            on only where an update is linearised, no function has curvature and rho is not fixed.

    Returns:
        A `Solution` whose `dual` is the y in f(x) + g(z) + ⟨y, Ax+Bz−c⟩. Where the constraint
        is x = z, `x` is the output of g's prox. If no point meets the constraint, the status is
        ``PRIMAL_INFEASIBLE``.
    """
    options = inputs.options(
        atol=atol, rtol=rtol, max_iter=max_iter, rho=rho, relaxation=relaxation, history=history
    )
    x0, A, B = inputs.point("x0", x0), as_map("A", A), as_map("B", B, negative=True)
    arguments = {"f": f, "g": g, "A": A, "c": as_data("c", c), "z0": as_data("z0", z0)}
    # These three options are those of the plain iteration, in the user's units.
    if rho is None and atol is None and relaxation is None and suits(f, g, A, B, x0):
        arguments |= {"like": np.zeros(x0.shape, bool), "relaxes": is_curved(f, g) and not anderson}
        return solve(GraphForm, arguments, x0, options, warm_start, anderson)
    arguments |= {"B": B, "rho": options.rho, "relaxation": options.relaxation}
    return solve(ADMM, arguments, x0, options, warm_start, anderson)
