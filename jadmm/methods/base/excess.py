"""The true objective at a method's answer, and a bound on how far that is above the optimum.

Small residuals say little where the curvature is uneven. But a quadratic knows its curvature, and
the other terms lie above their tangent, so the sum can fall no further than the quadratic plus that
tangent does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from jadmm import loop, prox
from jadmm.driver import Error
from jadmm.linalg import tree
from jadmm.linalg.power import probe
from jadmm.linalg.precise import power_of_two
from jadmm.prox.domains import Set
from jadmm.prox.function import Function, entries, like
from jadmm.prox.gaps import HasGap
from jadmm.prox.quadratics import FactoredLeastSquares
from jadmm.prox.rescaled import Entrywise

# No matrix larger than this on both sides is factored for the bound alone.
_FACTOR_SIZE = 2000
# Gradient steps that clear a multiplier of the error along the steepest directions.
_DESCENTS = 24
# An exact fit may miss by this many roundings of its terms.
_ROUNDINGS = 16
_NORMS = (prox.L1, prox.L2Norm, prox.GroupL2)
_FINITE = (*_NORMS, prox.ElasticNet, prox.Nuclear, prox.Hinge, prox.Pinball)


class Terms(NamedTuple):
    """The objective at the answer, as f(x) + g(at), where `at` is an affine function of x.

    Attributes:
        pull: A subgradient of g, mapped back to x's space.
        touch: The point at which it was taken and the subgradient itself, if that is not `at`.
    """

    f: Function
    x: chex.ArrayTree
    pull: chex.ArrayTree
    g: Function
    at: chex.ArrayTree
    touch: tuple[chex.ArrayTree, chex.ArrayTree] | None = None


class Estimate(NamedTuple):
    """The objective or ``None``; its excess with a size and a floor, or zeros; and `_sharper`."""

    value: jax.Array | None
    excess: chex.Numeric = 0.0
    size: chex.Numeric = 0.0
    floor: chex.Numeric = 0.0
    sharper: Callable[[], jax.Array] | None = None

    @property
    def suffices(self) -> bool:
        """Whether the excess alone vouches for the answer, with no constraint left to check."""
        return self.value is not None and isinstance(self.size, jax.Array)


def choose(ways: list[Terms]) -> list[Function | None]:
    """For each way to write the objective, its prepared f, or ``None`` if it is of no use."""

    def prepared(f: Function) -> Function:
        sides = [min(a.shape[-2:]) for a in jax.tree.leaves(f) if jnp.ndim(a) > 1]
        return f if max(sides, default=0) > _FACTOR_SIZE else f.prepare()

    fs = [_confined(prepared(way.f), way) for way in ways]
    useful = [f.offers(HasGap) for f in fs]
    if not any(useful):
        useful = [f.offers(prox.Differentiable) and f.has_value() for f in fs]
    return [f if keep else None for f, keep in zip(fs, useful, strict=True)]


def _confined(f: Function, way: Terms) -> Function:
    """A least-squares term that knows how far out a set lets the answer lie."""
    if not isinstance(f, FactoredLeastSquares) or way.at is not way.x:
        return f
    g, x = unwrapped(way.g, Entrywise), way.x
    if isinstance(g, prox.NonNegative):
        # The answer's fit is no longer than b, which bounds it if every column leans towards b.
        zero = tree.zeros_like(x)
        extent = 2 * f(zero) / jnp.maximum(jnp.min(-f.gradient(zero), initial=jnp.inf), 0)
    elif isinstance(g, prox.Box):
        ends = (way.g.prox(jnp.full_like(x, end), 1.0) for end in (-jnp.inf, jnp.inf))
        extent = tree.norm(jnp.maximum(*map(jnp.abs, ends)))
    elif isinstance(g, prox.Simplex | prox.L1Ball):
        extent = like(g.total if isinstance(g, prox.Simplex) else g.radius, x)
    else:
        return f
    return f.replace(fit=f.fit._replace(extent=jnp.where(extent >= 0, extent, jnp.inf)))


def estimate(fs: list[Function | None], ways: list[Terms], start: bool = False) -> Estimate:
    """The tightest of the ways' estimates. At the `start`, no point has come from a prox."""
    found = [
        _estimate(way._replace(f=f), start)
        for f, way in zip(fs, ways, strict=True)
        if f is not None
    ]
    if not found:
        return Estimate(None)
    return min(found, key=lambda e: e.value is None)._replace(
        excess=jnp.min(jnp.array([e.excess for e in found], tree.dtype(ways[0].x))),
        sharper=_sharper(fs, ways),
    )


def _sharper(fs: list[Function | None], ways: list[Terms]) -> Callable[[], jax.Array] | None:
    """A costlier bound on the excess, if the two terms take the same point.

    A method's multiplier carries rho times the rounding of x. The one that proximal gradient steps
    give has none of that, and cancels the gradient exactly wherever g has a kink.
    """
    for f, (_, x, _, g, at, _) in zip(fs, ways, strict=True):
        cheap = g.has_value() and not g.offers(prox.Iterative)
        if f is not None and f.offers(HasGap) and at is x and cheap:
            return functools.partial(_from_the_gradient, f, g, x)
    return None


def _from_the_gradient(f: Any, g: Function, x: chex.ArrayTree) -> jax.Array:
    rho, slope = power_of_two(jnp.asarray(f.lipschitz(x), tree.dtype(x))), f.gradient(x)

    def descend(pair: tuple) -> tuple:
        v = tree.sub(tree.scale(rho, pair[0]), f.gradient(pair[0]))
        return g.prox(tree.scale(1 / rho, v), 1 / rho), v

    z, v = loop.repeat(_DESCENTS, descend, (x, x))
    y = g.conjugate_prox(v, rho)
    excess = f.gap(x, y).excess + g(x) - g(z) - tree.vdot(y, tree.sub(x, z))
    if not isinstance(unwrapped(g, prox.Scaled, Entrywise), _NORMS):
        return excess
    # A multiple of the gradient lies in a norm's dual ball, and its gap needs no small curvature.
    given, inside = entries(slope), entries(g.conjugate_prox(slope, rho))
    share = jnp.min(jnp.where(given == 0, 1, inside / given))
    free = f.gap(x, tree.zeros_like(x)).excess
    return jnp.fmin(excess, (1 - share) ** 2 * free + jnp.abs(g(x) + share * tree.vdot(slope, x)))


def _estimate(terms: Terms, start: bool) -> Estimate:
    f, x, pull, g, at, touch = terms
    z, y = touch or (at, None)
    # Off its prox's output, a function with a constraint is left to the primal residual.
    known = g.has_value() and (touch is None or is_finite(g))
    zero = jnp.zeros((), tree.dtype(x))
    rest = g(at) if known and (start or not isinstance(g, Set)) else zero
    if not f.offers(HasGap):
        return Estimate(f(x) + rest if known else None)
    excess, value, rounding = f.gap(x, pull)  # type: ignore[attr-defined]
    if known and touch is not None:
        slack = rest - g(z) - tree.vdot(y, tree.sub(at, z))
        excess += jnp.nan_to_num(slack, nan=0, posinf=0)
    size = jnp.abs(rest) if known or isinstance(g, Set) else jnp.abs(tree.vdot(pull, x))
    size = jnp.abs(value) + jnp.nan_to_num(size, posinf=0)
    return Estimate(value + rest if known else None, excess, size, rounding)


def slack_of(f: Function, g: Function, x: Any, z: Any, at: Any, terms: jax.Array) -> Error | None:
    """How far the objective at x, where g takes `at`, is from that with g at z.

    A kink turns even a small residual into such a difference. Constraints are left to the residual.
    The floor is for an optimum near zero, and is the cost of rounding `terms` of that norm.
    """
    pieces = [piece for piece in _pieces(g, z, at) if is_finite(piece[0])]
    if not (pieces and f.has_value() and g.has_value()):
        return None
    blur = _ROUNDINGS * jnp.finfo(terms.dtype).eps * terms / tree.size(z) ** 0.5
    slack = sum(jnp.abs(part(at) - part(z)) for part, z, at in pieces)
    size = sum(jnp.abs(part(z)) for part, z, _ in pieces) + jnp.abs(f(x))
    floor = sum(blur_cost(part, z, blur) for part, z, _ in pieces)
    return Error(jnp.asarray(slack), size, jnp.where(size <= floor, floor, 0))


def blur_cost(g: Function, z: Any, blur: jax.Array) -> jax.Array:
    """How much g changes if each entry of z is off by about `blur`."""
    change = g(tree.add_scaled(z, blur, probe(z))) - g(z)
    return jnp.nan_to_num(jnp.abs(change), nan=0, posinf=0)


def _pieces(g: Function, *points: Any) -> list[tuple]:
    """The terms of a `Separable`, each with its parts of the points."""
    if not isinstance(g, prox.Separable):
        return [(g, *points)]
    return [piece for own in g._each(_pieces, *points) for piece in own]


def is_finite(g: Function) -> bool:
    """Whether g is known to have no constraint."""
    inner = unwrapped(g, prox.Scaled, prox.Shifted, Entrywise)
    return isinstance(inner, _FINITE) or g.offers(prox.Differentiable)


def unwrapped(g: Any, *wrappers: type) -> Function:
    """The function inside any of these wrappers."""
    return unwrapped(g.f, *wrappers) if issubclass(type(g), wrappers) else g
