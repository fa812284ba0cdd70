"""A function with loops, compiled for a CPU as one native function.

XLA makes a kernel of each fused operation, which takes some 15 ms to compile and 50 ns to start.
A nest of loops that is one kernel pays neither, so its loops may be short, and as long as the
instance needs. XLA compiles such a nest whole for a call with a tag, and without it gives the same
answers up to several times more slowly. `inside` has what to write it with.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxprs_in_params

from jadmm.transforms import inside

# In these versions XLA needs no tag. Later ones leave a large nest's outer loops out again.
_UNTAGGED = {(0, 12, 0), (0, 12, 1)}
# XLA hands any other operation to a library or to its runtime, which one function cannot call.
_OPERATIONS = frozenset(
    """
    abs add and bitcast_convert_type broadcast_in_dim clamp concatenate convert_element_type div
    dynamic_slice dynamic_update_slice eq gather ge gt iota is_finite jit le lt max min mul ne neg
    not or pad pvary reduce reduce_max reduce_sum reshape rsqrt select_n sign slice sqrt squeeze sub
    transpose while
    """.split()  # noqa: SIM905
)


def one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` as one kernel. Under `vmap`, that kernel takes the instances one after another.

    `fn` maps pytrees of arrays to a pytree of arrays, and closes over none. It has no derivative.
    """

    @custom_vmap
    def call(*args: chex.ArrayTree) -> chex.ArrayTree:
        return _compiled_whole(fn, args)

    @call.def_vmap
    def rule(size: int, batched: list, *args: chex.ArrayTree) -> tuple:
        def each(*args: chex.ArrayTree) -> chex.ArrayTree:
            return in_turn(lambda _, *own: (None, fn(*own)), None, args, batched, size)

        results = one_kernel(each)(*args)
        return results, jax.tree.map(lambda _: True, results)

    return lambda *args: call(*jax.tree.map(jnp.asarray, args))


def in_turn(
    step: Callable[..., tuple[Any, Any]],
    carry: chex.ArrayTree,
    args: Sequence[chex.ArrayTree],
    batched: Sequence[chex.ArrayTree],
    size: int,
    order: jax.Array | None = None,
) -> chex.ArrayTree:
    """Inside a kernel, the stacked results of ``carry, result = step(carry, *own)`` over a batch.

    Args:
        step: Takes one instance.
        carry: What the first instance is handed.
        args: The arguments.
        batched: For each of their leaves, whether it has the batch on its first axis.
        size: The number of instances.
        order: The order to take them in, if not their own.
    """

    def own(i: jax.Array) -> list[chex.ArrayTree]:
        def row(leaf: jax.Array, has_axis: bool) -> jax.Array:
            if not has_axis:
                return leaf
            return inside.get(leaf, i) if size else jnp.zeros(leaf.shape[1:], leaf.dtype)

        return jax.tree.map(row, list(args), list(batched))

    # Shapes come from this trace, and the loop reuses it.
    traced = jax.jit(step, inline=True)
    shapes = jax.eval_shape(lambda: traced(inside.varying(carry), *own(jnp.int32(0)))[1])
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)

    def turn(i: jax.Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
        i = i if order is None else inside.get(order, i)
        carry, result = traced(both[0], *own(i))
        return carry, jax.tree.map(lambda rows, row: inside.put(rows, row, i), both[1], result)

    return inside.repeat(size, turn, (carry, blank))[1] if size else blank


def _compiled_whole(fn: Callable[..., Any], args: tuple) -> chex.ArrayTree:
    @jax.jit
    @functools.wraps(fn)
    def kernel(*args: chex.ArrayTree) -> tuple[chex.ArrayTree, list[jax.Array]]:
        # A tagged call aborts the process if XLA finds that it never reads some argument.
        return fn(*args), [leaf.ravel()[:1] for leaf in jax.tree.leaves(args)]

    traced = kernel.trace(*args).jaxpr
    _check(traced)
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        raise TypeError(f"The kernel {fn} closes over a traced array. Make that an argument.")
    # XLA would move a constant argument inside, and then nothing would read the argument itself.
    results = kernel(*lax.optimization_barrier(args))
    # XLA removes an empty array, and with it the reading of that argument.
    if all(leaf.size for leaf in jax.tree.leaves((args, results))):
        results = _tagged(results)
    # The barrier keeps JAX from dropping the results that only witness the arguments.
    return lax.optimization_barrier(results)[0]


def _tagged(results: chex.ArrayTree) -> chex.ArrayTree:
    """The results of a call, which is thereby marked as one kernel, if this JAX needs that."""
    if jax.__version_info__ in _UNTAGGED:
        return results
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return results
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _check(jaxpr: Any) -> None:
    """Refuse what XLA cannot compile into one function, which can abort the process."""
    for operation in jaxpr.eqns:
        name = operation.primitive.name
        if name not in _OPERATIONS:
            raise TypeError(f"A kernel cannot hold {name}. Write it with jadmm.transforms.inside.")
        if name.startswith("reduce") and operation.invars[0].aval.size > inside.LANES:
            raise TypeError(
                "A kernel cannot hold a long reduction. Use jadmm.transforms.inside.fold."
            )
        for inner in jaxprs_in_params(operation.params):
            _check(inner)
