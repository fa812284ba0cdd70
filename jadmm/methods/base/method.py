"""What a method must have to inherit batching, stopping and derivatives."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jadmm.driver import Report
from jadmm.linalg import tree
from jadmm.methods.base import newton
from jadmm.methods.base.excess import Estimate, Terms
from jadmm.prox.function import Function, as_function
from jadmm.pytree import Module

# Balancing may hold the moves of y and x this far apart.
_LEEWAY = 10
# A move of fewer roundings than this says nothing.
_CLEAR = 16
# Terms that cancel to 0 at the solution count at this share, or they would drive rho without end.
_CANCELLED = 2e-5


class Residuals(NamedTuple):
    """How far one step is from optimal, for the rule of Boyd et al. 2011, section 3.3.

    Attributes:
        primal: The norm of the constraint's residual.
        dual: The norm of the residual of stationarity.
        primal_scale: The size of the terms in the constraint, which `rtol` multiplies.
        dual_scale: The size of the terms in stationarity.
        primal_noise: The size of the terms whose rounding limits the primal residual.
        dual_noise: Likewise for the dual residual.
        primal_root: The square root of the constraint's dimension, which `atol` multiplies.
        dual_root: The square root of x's dimension.
        primal_floor: The part of `primal_noise` that no other rho would remove.
        dual_floor: Likewise for `dual_noise`, or ``None`` if the gradient's terms are not known.
        dual_terms: ‖A‖·‖y‖, which stands in for a `dual_scale` in which terms cancel.
        imbalance: The logarithm of the factor by which rho should change, if the method has a
            better guide than the ratio of its residuals.
        moves: How far y and x moved, in the units of `primal` and of `dual`, if the residuals
            themselves do not show it.
        reported: The two residuals in the user's units, if those above are in others.
        slack: How much the primal residual moves the objective, as an `Error`, if that is known.
    """

    primal: jax.Array
    dual: jax.Array
    primal_scale: jax.Array
    dual_scale: jax.Array
    primal_noise: jax.Array
    dual_noise: jax.Array
    primal_root: float
    dual_root: float
    primal_floor: Any = 0.0
    dual_floor: Any = None
    dual_terms: Any = 0.0
    imbalance: Any = None
    moves: Any = None
    reported: Any = None
    slack: Any = None


class Method(Module):
    """A pair of pure functions, `init` and `step`, and what a solver needs to judge them.

    The state is a named tuple that holds only what belongs to one instance. Factors stay in the
    method, where a batch can share them.
    """

    State: ClassVar[type]
    #: The fields of the state that determine the next step, and that derivatives go through.
    iterates: ClassVar[tuple[str, ...]]
    #: The fields of the state that `init` works out from the data, which a warm start renews.
    derived: ClassVar[tuple[str, ...]] = ()
    #: The default `rtol` in float32 and in float64.
    tolerances: ClassVar[tuple[float, float]] = (1e-5, 1e-9)
    #: Whether a solver may change the units of x. A subclass must say so again.
    rescales: ClassVar[bool] = False

    def init(self, x0: Any) -> Any:
        """The state at the starting point x0."""
        raise NotImplementedError

    def step(self, state: Any) -> Any:
        """The state after one iteration."""
        raise NotImplementedError

    def residuals(self, before: Any, after: Any) -> Residuals:
        """Judge the step from `before` to `after`."""
        raise NotImplementedError

    def report(self, state: Any) -> Report:
        """The answer that a state stands for."""
        raise NotImplementedError

    def adapt(self, state: Any, residuals: Residuals) -> Any:
        """The state with its step size tuned. Solvers stop calling this, so that they converge."""
        return state

    def resume(self, state: Any) -> Any:
        """An earlier run's state, made ready for this method's options."""
        return state

    def renew(self, state: Any, fresh: Any) -> Any:
        """An earlier run's state, with what depends on the data taken from a fresh one."""
        return state._replace(**{name: getattr(fresh, name) for name in self.derived})

    def infeasible(self, before: Any, after: Any) -> Any:
        """Whether this step suggests that there is no feasible point. Solvers wait for many."""
        return False

    def applies(self, state: Any) -> Any:
        """Whether the method's own assumptions hold, as far as the state shows."""
        return True

    def pieces(self, state: Any) -> list[tuple[Function, Any]]:
        """Each function with its point, for a last test of convergence."""
        return []

    def terms(self, before: Any, after: Any) -> list[Terms]:
        """Ways to write the objective at `after`'s answer, from which its error is bounded."""
        return []

    def estimate(self, before: Any, after: Any) -> Estimate | None:
        """That bound, if the method has its own in place of `terms`. A start has no `before`."""
        return None

    def plain(self, state: Any) -> tuple["Method", Any]:
        """A method and state with this solution, whose step is exact and can be differentiated."""
        return self, state

    def wants_anderson(self) -> bool:
        """Whether a solver turns Anderson acceleration on when it is left to choose."""
        return False

    def without_momentum(self) -> "Method":
        """The method as a fixed map of its iterates, which `Anderson` can extrapolate."""
        return self

    def point(self, state: Any) -> dict[str, Any]:
        """The iterates, all in the same units."""
        units = self.units(state)
        return {name: _times(units.get(name), getattr(state, name)) for name in self.iterates}

    def at(self, state: Any, point: dict[str, Any]) -> Any:
        """The state whose iterates are `point`."""
        back = {name: 1 / unit for name, unit in self.units(state).items()}
        return state._replace(**{name: _times(back.get(name), x) for name, x in point.items()})

    def unknowns(self, state: Any) -> Any:
        """The fewest numbers that determine the next step, or ``None`` for no Newton steps."""
        return None

    def from_unknowns(self, state: Any, unknowns: Any) -> Any:
        """The state that has these `unknowns`."""
        return self.at(state, unknowns)

    def newton_size(self, state: Any) -> int:
        """The size of a Newton step's system, or 0 if the method is to take no such steps."""
        return newton.size(self, state)

    def leap(self, state: Any) -> tuple[Any, jax.Array]:
        """The state after Newton's method, and whether it has moved."""
        return newton.leap(self, state)

    def units(self, state: Any) -> dict[str, Any]:
        """Factors for those iterates that need one to share the units of the rest."""
        return {}

    def valid(self) -> Any:
        """Whether every function's parameters are in range."""
        nodes = jax.tree.leaves(list(vars(self).values()), lambda n: isinstance(n, Function))
        return tree.every([node.valid() for node in nodes if isinstance(node, Function)])

    def _prepare(self, *names: str) -> None:
        """Check and factor the named functions. For use in ``__post_init__``."""
        vars(self).update({name: as_function(name, vars(self)[name]).prepare() for name in names})


def _times(factor: Any, x: Any) -> Any:
    return x if factor is None else tree.scale(factor, x)


def known_sum(*terms: Any) -> Any:
    """The sum of the terms that are not ``None``, or ``None`` if all are."""
    known = [term for term in terms if term is not None]
    return sum(known) if known else None


def objective(*terms: Any) -> Any:
    """The sum of function values, or ``None`` if any is not known."""
    return None if any(term is None for term in terms) else sum(terms)


def first_rho(rho: Any, x: Any, *functions: Function) -> jax.Array:
    """`rho` if it is fixed, else the curvature of the first function that has one, else 1."""
    if rho is None:
        hints = [hint for f in functions if (hint := f.curvature()) is not None]
        rho = jnp.where(hints[0] > 0, hints[0], 1) if hints else 1
    return jnp.asarray(rho, tree.dtype(x))


def imbalance(r: Residuals) -> jax.Array:
    """Residual balancing, on relative residuals so that the data's units do not matter.

    A residual counts as at least its rounding, so a rho that freezes the iterates is moved on.
    """
    if r.imbalance is not None:
        return r.imbalance
    info = jnp.finfo(r.primal.dtype)

    def relative(residual: jax.Array, scale: jax.Array, noise: jax.Array, floor: Any) -> jax.Array:
        least = info.eps * noise + info.tiny
        scale += 0 if floor is None else _CANCELLED * floor
        return jnp.maximum(residual, least) / jnp.maximum(scale, least)

    primal = relative(r.primal, r.primal_scale, r.primal_noise, r.primal_floor)
    dual = relative(r.dual, jnp.maximum(r.dual_scale, r.dual_terms), r.dual_noise, r.dual_floor)
    return jnp.log(jnp.clip(jnp.clip(primal / dual, *_sound_ratios(r)), 0.01, 100)) / 2


def _sound_ratios(r: Residuals) -> tuple[jax.Array, jax.Array]:
    """Limits on the ratio of the relative residuals, from the moves that stand clear of rounding.

    Where x or y tends to 0, its relative residual never falls and would drive rho away. But if one
    of the two creeps while the other has settled, that shows which way rho must go.
    """
    info = jnp.finfo(r.primal.dtype)
    of_y, of_x = (r.primal, r.dual) if r.moves is None else r.moves
    # Both in roundings. Along a flat direction, the gradient's rounding moves x too.
    y_unit, x_unit = (info.eps * noise + info.tiny for noise in (r.primal_noise, r.dual_noise))
    drift = 0 if r.dual_floor is None else _CLEAR * info.eps * r.dual_floor
    low = jnp.maximum(of_y / y_unit - _CLEAR, 0) / jnp.maximum(of_x / x_unit, 1)
    high = jnp.maximum(of_y / y_unit, 1) / jnp.maximum((of_x - drift) / x_unit - _CLEAR, 0)
    return low / _LEEWAY, high * _LEEWAY


def balanced_rho(rho: jax.Array, residuals: Residuals) -> jax.Array:
    """rho, moved by its `imbalance` if that is more than a factor of 2."""
    factor = jnp.exp(imbalance(residuals))
    most = float(jnp.finfo(rho.dtype).max) ** 0.4
    rises = (factor > 2) & ~has_run_away(residuals.dual_noise)
    falls = (factor < 0.5) & ~has_run_away(residuals.primal_noise)
    return jnp.where(rises | falls, jnp.clip(rho * factor, 1 / most, most), rho)


def has_run_away(size: jax.Array) -> jax.Array:
    """With no solution, rho takes y or x along. It stops here, while their squares are finite."""
    return size >= float(jnp.finfo(size.dtype).max) ** 0.36
