"""What a method must have to inherit batching, stopping and derivatives."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jadmm.linalg import tree
from jadmm.prox.function import Function, as_function
from jadmm.pytree import Module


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
    """

    primal: jax.Array
    dual: jax.Array
    primal_scale: jax.Array
    dual_scale: jax.Array
    primal_noise: jax.Array
    dual_noise: jax.Array
    primal_root: float
    dual_root: float


class Report(NamedTuple):
    """The differentiable fields of a `Solution`."""

    x: Any
    z: Any
    dual: Any
    objective: Any


class Method(Module):
    """A pair of pure functions, `init` and `step`, and what a solver needs to judge them.

    The state is a named tuple that holds only what belongs to one instance. Factors stay in the
    method, where a batch can share them.
    """

    State: ClassVar[type]
    #: The fields of the state that determine the next step, and that derivatives go through.
    iterates: ClassVar[tuple[str, ...]]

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

    def valid(self) -> Any:
        """Whether every function's parameters are in range."""
        nodes = jax.tree.leaves(list(vars(self).values()), lambda n: isinstance(n, Function))
        return tree.every([node.valid() for node in nodes if isinstance(node, Function)])

    def _prepare(self, *names: str) -> None:
        """Check and factor the named functions. For use in ``__post_init__``."""
        vars(self).update({name: as_function(name, vars(self)[name]).prepare() for name in names})


def objective(*terms: Any) -> Any:
    """The sum of function values, or ``None`` if any is not known."""
    return None if any(term is None for term in terms) else sum(terms)


def first_rho(rho: Any, x: Any, *functions: Function) -> jax.Array:
    """`rho` if it is fixed, else the curvature of the first function that has one, else 1."""
    if rho is None:
        hints = [hint for f in functions if (hint := f.curvature()) is not None]
        rho = jnp.where(hints[0] > 0, hints[0], 1) if hints else 1
    return jnp.asarray(rho, tree.dtype(x))


def balanced_rho(rho: jax.Array, residuals: Residuals) -> jax.Array:
    """Residual balancing, on relative residuals so that the data's units do not matter."""
    r = residuals
    eps = jnp.finfo(rho.dtype).eps
    primal = r.primal / (r.primal_scale + eps * r.primal_noise)
    dual = r.dual / (r.dual_scale + eps * r.dual_noise)
    factor = jnp.clip(jnp.sqrt((primal + eps) / (dual + eps)), 0.1, 10)
    return jnp.where((factor > 2) | (factor < 0.5), rho * factor, rho)
