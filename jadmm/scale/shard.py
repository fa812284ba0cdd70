"""`jadmm.shard`: `vmap` with the batch split over devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jadmm import inputs
from jadmm.linalg import tree
from jadmm.loop import programs
from jadmm.scale.program import Program, program


def shard(
    fn: Callable[..., Any], in_axes: Any = 0, *, mesh: Mesh | None = None
) -> Callable[..., Any]:
    """``jax.vmap(fn, in_axes)``, with the batch split over every device of every process.

    Each device solves its own part, with no communication until all have finished. The batch may
    have any size, and the result can be differentiated. As with `jax.jit`, the returned function
    reads what `fn` closes over once for each shape of its arguments.

    Args:
        fn: Solves one instance.
        in_axes: As for `jax.vmap`: the batch axis of each argument, or ``None`` if it is shared.
            Keyword arguments have theirs first. A shared SciPy sparse matrix reaches `fn` as a
            ``BCOO``, or as a dense array if `fn` cannot take that.
        mesh: The devices to use, over all of its axes. The default is `jax.devices()`, or the
            mesh of an enclosing `jax.set_mesh`, whose axes must then be ``Auto``.

    Returns:
        A function whose results have the batch on their leading axis. With several processes,
        each must call it, with equal NumPy arrays or with global JAX arrays.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function that solves one instance, not {type(fn).__name__}.")
    if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
        raise TypeError(f"mesh must be None or a jax.sharding.Mesh of devices, not {mesh!r}.")
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    if any(type(axis) is not int for axis in jax.tree.leaves(in_axes)):
        raise TypeError(f"in_axes must hold integers and None, but it is {in_axes!r}.")

    def instance(layout: tuple[Any, ...], shared: dict[int, Any], own: dict[int, Any]) -> Any:
        structure, fixed = layout
        leaves = {i: value for i, _, value in fixed} | shared | own
        args, kwargs = structure.unflatten([leaves[i] for i in sorted(leaves)])
        return fn(*args, **kwargs)

    trace = jax.make_jaxpr(instance, static_argnums=0, return_shape=True)

    def traced(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[[], Any]:
        leaves, structure = jax.tree.flatten((args, kwargs))
        axes, devices = _batch_axes(in_axes, args, kwargs), _devices(mesh)
        own = {i: leaves[i] for i in axes}
        rest = {i: leaf for i, leaf in enumerate(leaves) if i not in axes}
        shared = {i: leaf for i, leaf in rest.items() if _is_data(leaf)}
        # Flags, sizes and functions reach fn as they are, as they do under vmap.
        fixed = tuple((i, type(leaf), leaf) for i, leaf in rest.items() if i not in shared)
        rows = {i: _row(leaf, axes[i]) for i, leaf in own.items()}
        # An instance lives on one device, whatever mesh the caller has set.
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            kinds = {i: _row(leaf, None) for i, leaf in shared.items()}
            solve, constants = program(trace((structure, fixed), kinds, rows))
        # The program may still be reading its arguments when the call returns.
        common, own = tree.snapshot(([*constants, *shared.values()], own))
        return functools.partial(
            _split,
            solve,
            devices,
            tuple(axes.values()),
            [_place(leaf, None, devices) for leaf in common],
            [_place(leaf, axes[i], devices) for i, leaf in own.items()],
        )

    @functools.wraps(fn, updated=())
    def sharded(*args: Any, **kwargs: Any) -> Any:
        kept, refusal = _with_sparse_kept(in_axes, args), None
        if kept is not None:
            try:
                run = traced(*jax.tree.map(_readable, (kept, kwargs)))
            except Exception as error:  # Few of JAX's functions take a sparse array.
                refusal = error
            else:
                return run()
        try:
            run = traced(*jax.tree.map(_readable, (args, kwargs)))
        except Exception as error:
            if refusal is None:
                raise
            raise error from refusal
        return run()

    return sharded


def _devices(mesh: Mesh | None) -> Any:
    """A mesh on which XLA chooses the layouts, since padding a batch changes its layout."""
    context = jax.sharding.get_abstract_mesh()
    if not context.empty:
        if not context.are_all_axes_auto or (mesh is not None and mesh.abstract_mesh != context):
            raise ValueError(
                f"shard cannot run inside {context}. Call it outside jax.set_mesh and shard_map, "
                "and pass the mesh as mesh=."
            )
        return context
    if mesh is None:
        mesh = Mesh(np.array(jax.devices()), ("instances",))
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


@programs.jit(static=3)
def _split(solve: Program, mesh: Any, axes: tuple[int, ...], shared: Any, own: Any) -> Any:
    own = [jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(own, axes, strict=True)]
    size = len(own[0])
    if size == 0:
        return solve.batched(shared, own)
    # Made-up data could be slow to solve, or put NaN in a shared gradient, so the padding repeats
    # real instances: different ones, lest one hard instance fill a device.
    laps, rest = divmod(size + -size % mesh.size, size)
    own = [jnp.concatenate([leaf] * laps + [leaf[:rest]] * (rest > 0)) for leaf in own]
    split = PartitionSpec(mesh.axis_names)
    # Unchecked, so that a loop in the user's function need not mark its carry as varying.
    results = jax.shard_map(
        solve.batched,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(shared, own)
    return jax.tree.map(lambda leaf: leaf[:size], results)


def _batch_axes(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[int, int]:
    """The batch axis of each leaf that has one, by the leaf's place among all the leaves."""
    try:
        spread = jax.tree.broadcast((in_axes, 0), (args, kwargs), is_leaf=lambda a: a is None)
    except ValueError:
        raise ValueError(
            f"in_axes is {in_axes!r}, which does not match the {len(args)} positional arguments. "
            "Give one integer, or a tuple with an integer, None or a matching pytree for each."
        ) from None
    named = jax.tree.leaves_with_path((args, kwargs))
    structure: Any = jax.tree.structure((args, kwargs))
    flat = structure.flatten_up_to(spread)
    axes, sizes = {}, {}
    for i, ((path, leaf), axis) in enumerate(zip(named, flat, strict=True)):
        if axis is None:
            continue
        name, shape = (
            ("args", "kwargs")[path[0].idx] + jax.tree_util.keystr(path[1:]),
            np.shape(leaf),
        )
        if not -len(shape) <= axis < len(shape):
            raise ValueError(
                f"in_axes asks for axis {axis} of {name}, but its shape is {shape}. "
                "If the batch shares it, pass it by position and give it None in in_axes."
            )
        axes[i], sizes[name] = axis % len(shape), shape[axis]
    if not axes:
        raise ValueError("in_axes must give at least one array a batch axis, but it gives none.")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(
            f"The batch axes differ in length: {listed}. "
            "Give an argument that the batch shares None in in_axes."
        )
    return axes


def _with_sparse_kept(in_axes: Any, args: tuple[Any, ...]) -> tuple[Any, ...] | None:
    """The arguments with each shared SciPy matrix in JAX's format, or ``None`` if there is none."""
    if not any(hasattr(leaf, "tocoo") for leaf in jax.tree.leaves(args)):
        return None
    try:
        from jax.experimental.sparse import BCOO
    except ImportError:
        return None

    def kept(leaf: Any) -> Any:
        return BCOO.from_scipy_sparse(leaf.copy()) if hasattr(leaf, "tocoo") else leaf

    def if_shared(axis: int | None, arg: Any) -> Any:
        return jax.tree.map(kept, arg) if axis is None else arg

    try:
        return jax.tree.map(if_shared, in_axes, args, is_leaf=lambda axis: axis is None)
    except ValueError:  # `_batch_axes` says what is wrong with in_axes.
        return None


def _readable(leaf: Any) -> Any:
    """A data frame or a SciPy sparse matrix becomes an array, as it does in a solver."""
    foreign = hasattr(leaf, "to_numpy") or hasattr(leaf, "toarray")
    return inputs.as_array("An argument", leaf) if foreign else leaf


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float)


def _row(leaf: Any, axis: int | None) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    shape = tuple(size for k, size in enumerate(kind.shape) if k != axis)
    return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)


def _place(leaf: Any, axis: int | None, mesh: Any) -> Any:
    """Move an array that is tied to other devices or another mesh, which `jit` would refuse."""
    known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
    if known is None:
        tied = not jax.typeof(leaf).sharding.mesh.empty
    else:
        tied = isinstance(known, jax.Array) and known.committed
    if not tied or isinstance(mesh, AbstractMesh):
        return leaf
    even = axis is not None and leaf.shape[axis] % mesh.size == 0
    spec = PartitionSpec(*[None] * (axis or 0), mesh.axis_names) if even else PartitionSpec()
    return jax.device_put(leaf, NamedSharding(mesh, spec))
