"""What a function must have, and helpers for writing one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jadmm.inputs import as_dense, check_unmasked, is_sparse, working_dtype
from jadmm.linalg import tree
from jadmm.prox.numerics import with_value
from jadmm.pytree import Module, as_leaf, static


class Function(Module):
    """A closed convex function of one instance. Subclasses are dataclasses and pytrees.

    Only `prox` is required. Constructors do not validate, because JAX passes placeholders and
    batches through them: shapes are checked by `check` and values by `valid`.
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if not field.metadata.get("static"):
                vars(self)[field.name] = _as_parameter(getattr(self, field.name))

    def __call__(self, x: Any) -> Any:
        """f(x): +∞ outside a set, or ``None`` if the value is not known."""
        return None

    def prox(self, v: Any, step: Any) -> Any:
        """argmin f(x) + ‖x−v‖²/(2·step), of v's shape, for a scalar step > 0."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step).")

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError(
            "A sum of functions has no prox in general. Pass the terms apart, as in "
            "jadmm.admm(f, g, x0), or jadmm.consensus([f1, f2], g, x0) for more than two."
        )

    def __mul__(self, other: Any) -> NoReturn:
        raise TypeError("To multiply a function by a number c, use prox.Scaled(f, c).")

    __radd__, __rmul__ = __add__, __mul__

    def check(self, x: Any) -> None:
        """Raise `ValueError` if the function cannot take an argument of x's shape."""

    def valid(self) -> Any:
        """Whether the parameters define a proper convex function. If not, solvers say `INVALID`."""
        return True

    def prepare(self) -> "Function":
        """The same function, holding whatever makes many proxes cheap, such as a factor."""
        return self

    def offers(self, protocol: type) -> bool:
        """Whether the function follows a protocol from `jadmm.prox.protocols`."""
        return isinstance(self, protocol)

    def curvature(self) -> Any:
        """A typical second derivative, from which rho starts, or ``None`` if there is none."""
        return None

    def has_value(self) -> bool:
        """Whether ``f(x)`` is known."""
        return type(self).__call__ is not Function.__call__

    def nearest(self, x: Any) -> Any:
        """x moved into the domain, to undo rounding. For a set, this is the projection."""
        return as_point(x)

    def nearest_dual(self, y: Any) -> Any:
        """y moved into the conjugate's domain."""
        return as_point(y)

    def conjugate_prox(self, v: Any, step: Any) -> Any:
        """The conjugate's prox, by Moreau's identity."""
        v = as_point(v)
        step = like(step, v)
        y = tree.add_scaled(v, -step, self.prox(tree.scale(1 / step, v), 1 / step))
        # The subtraction leaves an error of v's size, which may be far larger than y.
        return with_value(y, self.nearest_dual(y))


class Custom(Function):
    """A function given by its prox, or a monotone operator given by its resolvent.

    Args:
        prox: ``prox(v, step)`` returns argmin f(x) + ‖x−v‖²/(2·step), or (I + step·F)⁻¹v, of v's
            shape. It may close over arrays, and solutions are differentiable in them.
        value: ``value(x)`` returns f(x). Without it, a solution's `objective` is ``None``.
    """

    resolvent: Callable[[Any, Any], Any] = static()
    value: Callable[[Any], Any] | None = static()

    def __init__(self, prox: Callable[[Any, Any], Any], value: Callable[[Any], Any] | None = None):
        if not callable(prox) or not (value is None or callable(value)):
            raise TypeError("Custom takes functions: prox(v, step) and, optionally, value(x).")
        vars(self).update(resolvent=prox, value=value)

    def __call__(self, x: Any) -> Any:
        if self.value is None:
            return None
        x = as_point(x)
        value = self.value(x)
        if jnp.ndim(value):
            raise ValueError(f"Custom's value must return a scalar, not shape {jnp.shape(value)}.")
        return jnp.asarray(value, tree.dtype(x))

    def has_value(self) -> bool:
        return self.value is not None

    def prox(self, v: Any, step: Any) -> Any:
        v = as_point(v)
        x = self.resolvent(v, step)
        given, returned = jax.tree.map(jnp.shape, v), jax.tree.map(jnp.shape, x)
        if given != returned:
            raise ValueError(f"Custom's prox must keep the shape {given}, but returned {returned}.")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), x, v)


def _as_parameter(value: Any) -> Any:
    """Read lists of numbers and sparse matrices as dense arrays, also inside a dict or a list."""
    check_unmasked("parameter", value)
    if is_sparse(value):
        return as_dense("A function's parameter", value)
    value = as_leaf(value)
    if type(value) is dict:
        return {key: _as_parameter(item) for key, item in value.items()}
    return type(value)(map(_as_parameter, value)) if type(value) in (list, tuple) else value


def as_function(name: str, f: Any) -> Function:
    """`f` itself, or a wrapper around any object that has ``prox(v, step)``."""
    if isinstance(f, Function):
        return f
    if isinstance(f, type):
        raise TypeError(f"{name} is the class {f.__name__}. Make one first: {f.__name__}(...).")
    if not callable(getattr(f, "prox", None)):
        raise TypeError(
            f"{name} must be a function from jadmm.prox, not a {type(f).__name__}. Wrap your own "
            "prox in prox.Custom, or a differentiable function in prox.Smooth."
        )
    return Custom(f.prox, f if callable(f) else None)


def is_complex(x: chex.ArrayTree) -> bool:
    """Whether any leaf holds complex numbers."""
    return any(map(jnp.iscomplexobj, jax.tree.leaves(x)))


def _real(leaf: chex.Numeric, dtype: np.dtype) -> jax.Array:
    if jnp.iscomplexobj(leaf):
        raise TypeError(
            "Complex numbers have no meaning here. Only the values and proxes of norms, their "
            "balls, SquaredL2, ElasticNet and Huber take a complex argument. Elsewhere, pass the "
            "real and imaginary parts as entries of a real array."
        )
    return jnp.asarray(leaf, dtype)


def as_point(x: Any) -> Any:
    """An array or a pytree of arrays, in one floating-point dtype."""
    x = as_leaf(x)
    dtype = working_dtype(x)
    return jax.tree.map(lambda leaf: _real(leaf, dtype), x)


def like(parameters: Any, x: Any) -> Any:
    """Every leaf of `parameters`, integers too, in x's dtype."""
    dtype = tree.dtype(x)
    return jax.tree.map(lambda leaf: _real(leaf, dtype), parameters)


def spread(parameter: Any, x: Any) -> Any:
    """A parameter broadcast to x's structure, shapes and dtype."""
    return entrywise(lambda x, value: jnp.broadcast_to(value, x.shape), x, parameter)


def entries(x: Any) -> jax.Array:
    """All entries as one vector."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(as_point(x))])


def entrywise(fn: Callable[..., Any], x: Any, *parameters: Any) -> Any:
    """Map `fn` over x's leaves, with parameters that broadcast to each leaf or match x's tree."""
    leaves, structure = jax.tree.flatten(as_point(x))
    columns = [_for_each_leaf(parameter, structure) for parameter in parameters]
    results = [
        fn(leaf, *(_of_rank(_real(value, leaf.dtype), leaf.ndim) for value in values))
        for leaf, *values in zip(leaves, *columns, strict=True)
    ]
    return jax.tree.unflatten(structure, results)


def _of_rank(value: jax.Array, ndim: int) -> jax.Array:
    return jnp.expand_dims(value, range(ndim - value.ndim)) if value.ndim else value


def _for_each_leaf(parameter: Any, structure: Any) -> list[Any]:
    if jax.tree.structure(parameter) == structure:
        return jax.tree.leaves(parameter)
    return [parameter] * structure.num_leaves


def check_entrywise(f: Function, x: Any, *names: str) -> None:
    """Check that the named parameters of `f` broadcast to x."""
    leaves, structure = jax.tree.flatten(x)
    for name in names:
        for leaf, value in zip(leaves, _for_each_leaf(getattr(f, name), structure), strict=True):
            if not jax.tree_util.all_leaves([value]):
                raise ValueError(
                    f"{type(f).__name__}'s {name} must be an array or have its argument's "
                    f"structure {structure}, not {jax.tree.structure(value)}."
                )
            shape, wanted = np.shape(value), np.shape(leaf)
            pairs = zip(shape[::-1], wanted[::-1], strict=False)
            if len(shape) > len(wanted) or any(got not in (1, size) for got, size in pairs):
                raise ValueError(
                    f"{type(f).__name__}'s {name} has shape {shape}, which does not broadcast to "
                    f"its argument's shape {wanted}. A function sees one instance: for a batch, "
                    "use jax.vmap."
                )


def check_scalar(f: Function, *names: str) -> None:
    """Check that each named parameter of `f` is one number."""
    for name in names:
        if shape := np.shape(getattr(f, name)):
            raise ValueError(
                f"{type(f).__name__}'s {name} must be one number, but it has shape {shape}. "
                "A function sees one instance: for a batch, use jax.vmap."
            )


def check_matrix(f: Function, x: Any, *, square: bool) -> None:
    """Check that x is one matrix."""
    shape: tuple[int, ...] = getattr(as_leaf(x), "shape", ())
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        raise ValueError(
            f"{type(f).__name__} takes one {'square ' * square}matrix, but its argument has shape "
            f"{jax.tree.map(np.shape, as_leaf(x))}. For a batch, use jax.vmap."
        )


def non_negative(*parameters: Any) -> jax.Array:
    """Whether no entry is below zero."""
    return tree.every(jax.tree.map(lambda leaf: jnp.asarray(leaf) >= 0, parameters))


def rounding(x: Any) -> float:
    """The relative error by which a point may miss a set and still count as inside it."""
    return float(jnp.finfo(tree.dtype(x)).eps) ** 0.75


def indicator(inside: Any, x: Any) -> jax.Array:
    """0 if every entry of `inside` holds and +∞ if not, in x's dtype."""
    dtype = tree.dtype(x)
    return jnp.where(tree.every(inside), dtype.type(0), dtype.type(np.inf))
