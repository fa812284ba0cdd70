"""The proximal method of multipliers with semismooth Newton steps, for f(x) + g(Dx − offset).

It is due to Rockafellar (1976), with Newton steps as in Hermans, Themelis and Patrinos (2022). It
reaches high accuracy where ADMM crawls. Around a centre (x̄, ȳ), a subproblem minimises

    f(x) + (sigma/2)‖x − x̄‖² + min over z of g(z) + ⟨ȳ, r⟩ + ½⟨r, rho·r⟩,    r = Dx − offset − z.

Its gradient is ∇f(x) + sigma·(x − x̄) + Dᵀy, where y = ȳ + rho·r lies in ∂g(z). Its minimiser and
that y are the next centre. Within a subproblem, z and y follow each move of x through `split`.
Working them out again from x would multiply x's rounding by rho.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jadmm import loop
from jadmm.linalg import tree
from jadmm.linalg.products import dot, largest
from jadmm.linalg.tolerances import Digits
from jadmm.transforms.fusion import scalars_once


class Iterate(NamedTuple):
    """A point of one subproblem.

    Attributes:
        x: The variables.
        z: The estimate of Dx − offset.
        y: The multiplier, which is in ∂g(z).
        rho: The penalty: one number, or one for each row if g is separable.
        sigma: The weight of the proximal term.
        x_move: x − x̄. It tends to a ray if the problem is unbounded.
        y_move: y − ȳ. It tends to a ray if the problem is infeasible.
        violation: |Dx − offset − z| at the centre.
        solved: Whether x minimises the subproblem, so that the next step begins another.
    """

    x: jax.Array
    z: jax.Array
    y: jax.Array
    rho: jax.Array
    sigma: jax.Array
    x_move: jax.Array
    y_move: jax.Array
    violation: jax.Array
    solved: jax.Array


class Model(Protocol):
    """What the method asks of a problem, whose data are scaled to about unit size."""

    def stationarity(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """∇f(x) + Dᵀy."""

    def bend(self, x: jax.Array, d: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The map t ↦ ⟨∇f(x + t·d) − ∇f(x), d⟩, with its matrix products done beforehand."""

    def D(self, x: jax.Array) -> jax.Array:
        """Dx."""

    def offset(self) -> chex.Numeric:
        """What is subtracted from Dx."""

    def split(self, v: jax.Array, z: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Write v + rho·z as y + rho·z⁺ with y ∈ ∂g(z⁺), and return z⁺ and y."""

    def rounding(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One rounding of Dx − offset and of `stationarity`, for each entry or for any."""


class NewtonModel(Model, Protocol):
    """A model that factors its own Hessian."""

    def solve_hessian(self, at: Iterate, rhs: jax.Array) -> jax.Array:
        """Solve with ∇²f + sigma·I + Dᵀ·rho·J·D, where J is the Jacobian of `split`'s y in v."""


def first_sigma(eps: float) -> float:
    """1e-5 in float64 and 6e-3 in float32."""
    return eps**0.32


def largest_rho(eps: float) -> float:
    """1e10 in float64 and 3e4 in float32. Beyond it, a penalty swamps every digit of ∇²f."""
    return eps**-0.64


def begin(
    x: jax.Array, z: jax.Array, y: jax.Array, rho: jax.Array, sigma: chex.Numeric | None = None
) -> Iterate:
    """An iterate whose first subproblem is centred on another method's x and y."""
    sigma = first_sigma(float(jnp.finfo(x.dtype).eps)) if sigma is None else sigma
    dx, dy = tree.zeros_like((x, y))
    start = Iterate(x, z, y, rho, jnp.asarray(sigma, x.dtype), dx, dy, dy, jnp.asarray(True))
    return loop.varying(start)


def step(model: NewtonModel, at: Iterate) -> Iterate:
    """One Newton step, on a new subproblem if the last is solved."""
    at = tree.where(at.solved, recentred(model, at), at)
    return descend(model, at, functools.partial(model.solve_hessian, at))


def descend(model: Model, at: Iterate, solve: Callable[[jax.Array], jax.Array]) -> Iterate:
    """One Newton step with an exact line search, given the `solve` with the Hessian."""
    x, z, y, rho, sigma = at[:5]
    digits = Digits.of(x.dtype)
    gradient = _gradient(model, at)
    d = -solve(gradient)
    Dd, descent, bend = model.D(d), -dot(gradient, d), model.bend(x, d)
    rate, damping = rho * Dd, sigma * dot(d, d)

    def derivative(t: jax.Array) -> jax.Array:
        return bend(t) + t * damping - descent + dot(Dd, model.split(y + t * rate, z, rho)[1] - y)

    t = _root(derivative, descent)
    z, y = model.split(y + t * rate, z, rho)
    moved = at._replace(
        x=x + t * d, z=z, y=y, x_move=at.x_move + t * d, y_move=at.y_move + (y - at.y)
    )
    # With no descent, the direction is only rounding or is not finite.
    at = tree.where((descent > 0) & (descent < jnp.inf), moved, at)

    rest = _gradient(model, at)
    to_gain = descent * jnp.minimum(dot(rest, rest) / dot(gradient, gradient), 1)
    gained = sigma * dot(at.x_move, at.x_move) + dot(at.y_move, at.y_move / rho)
    noise = 10 * _largest(model.rounding(at.x, at.y)[1])
    return at._replace(solved=~(to_gain > digits.solved * gained) | (_largest(rest) <= noise))


def _largest(values: jax.Array) -> jax.Array:
    return largest(jnp.ravel(values))


def _gradient(model: Model, at: Iterate) -> jax.Array:
    return model.stationarity(at.x, at.y) + at.sigma * at.x_move


def recentred(model: Model, at: Iterate) -> Iterate:
    """Update the multiplier, raise rho on the rows that lag, and lower sigma if it holds x back."""
    eps = float(jnp.finfo(at.x.dtype).eps)
    violation, before = jnp.abs(at.y_move / at.rho), at.violation
    noise = 100 * model.rounding(at.x, at.y)[0]
    held_back = at.sigma * dot(at.x_move, at.x_move) > 0.01 * dot(violation, at.rho * violation)
    sigma = jnp.where(held_back, jnp.maximum(at.sigma / 10, Digits(eps).faint), at.sigma)
    if at.rho.ndim == 0:
        violation, before, noise = map(_largest, (violation, before, noise))
    share = violation / _largest(violation)
    lagging = (violation > jnp.maximum(before / 10, noise)) & (share > 0.01)
    raised = jnp.minimum(at.rho * jnp.clip(20 * share, 2, 20), largest_rho(eps))
    rho = jnp.where(lagging, raised, at.rho)

    apart = model.D(at.x) - model.offset() - at.z
    z, y = model.split(at.y + rho * apart, at.z, rho)
    return Iterate(at.x, z, y, rho, sigma, 0 * at.x, y - at.y, jnp.abs(apart), at.solved)


def _root(rising: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The zero of a rising function between 2⁻⁵⁶ and 2⁸: bisect its logarithm, then interpolate."""

    def halve(_: jax.Array, bracket: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, at_low, high, at_high = bracket
        middle = jnp.sqrt(low * high)
        value = rising(middle)
        halves = (middle, value, high, at_high), (low, at_low, middle, value)
        return scalars_once(tree.where(value < 0, *halves))

    # An end that is never moved keeps NaN as its value, and the bracket has then closed on it.
    whole = (jnp.full_like(like, end) for end in (2.0**-56, jnp.nan, 2.0**8, jnp.nan))
    halvings = 24 if like.dtype == jnp.float32 else 32
    low, at_low, high, at_high = lax.fori_loop(0, halvings, halve, loop.varying(tuple(whole)))
    share = jnp.where(at_high > at_low, jnp.clip(at_low / (at_low - at_high), 0, 1), 0)
    return low + share * (high - low)
