"""Arrays that are sharded over the Explicit axes of a mesh.

The pool moves instances between slots, which an Explicit axis forbids and which would make the
devices talk. So a sharded batch is solved under `shard_map`, where each device runs a pool of its
own. For any other sharding the axes are made Auto, and XLA lays out the work.
"""

import dataclasses
import functools
from collections.abc import Callable

import chex
import jax
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AbstractMesh, PartitionSpec


def explicit_mesh(args: chex.ArrayTree) -> AbstractMesh | None:
    """The mesh of the context or of the arrays, if it has an Explicit axis."""
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_mesh(fn: Callable, args: tuple, batches: list[tuple[int, ...]]) -> chex.ArrayTree:
    """``fn(*args)``, for arguments that may have an `explicit_mesh`. Call it under `jit`.

    Args:
        fn: Solves a batch, and returns arrays that all have its axes first.
        args: Its arguments, each a pytree.
        batches: For each argument, the shape of its leaves' leading axes, which broadcast.

    Returns:
        The results, sharded along the batch as the arguments were, and otherwise replicated.
    """
    mesh, rank = explicit_mesh(args), max(map(len, batches))
    if mesh is None:
        return fn(*args)
    leaves, structure = jax.tree.flatten(args)
    places = [
        tuple(None if size == 1 else rank - len(batch) + k for k, size in enumerate(batch))
        for arg, batch in zip(args, batches, strict=True)
        for _ in jax.tree.leaves(arg)
    ]
    work = _Batch(lambda *leaves: fn(*jax.tree.unflatten(structure, leaves)), places, rank, mesh)

    # `custom_vmap` has no reverse mode, so derivatives go round it.
    @jax.custom_jvp
    def call(*leaves: jax.Array) -> chex.ArrayTree:
        return work.with_vmap_rule()(*leaves)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def derivative(leaves: tuple, tangents: tuple) -> tuple:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_moving(*values: jax.Array) -> chex.ArrayTree:
            changed = dict(zip(moving, values, strict=True))
            return work(*(changed.get(i, leaf) for i, leaf in enumerate(leaves)))

        return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])

    # Custom rules would miss the traced values that a user's function closes over.
    try:
        constants = jax.make_jaxpr(work)(*leaves).consts
    except ValueError as error:
        if "should match the aval mesh" not in str(error):
            raise
        raise ValueError(
            "A function closes over an array on a mesh with Explicit axes, where the solver "
            "cannot see it. Map the batch with jadmm.shard, or give the mesh Auto axes."
        ) from error
    closes_over = any(isinstance(constant, jax.core.Tracer) for constant in constants)
    return work(*leaves) if closes_over else call(*leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class _Batch:
    fn: Callable
    places: list[tuple[int | None, ...]]  # For each array, the batch axis of each leading axis.
    rank: int
    mesh: AbstractMesh

    def __call__(self, *leaves: jax.Array) -> chex.ArrayTree:
        split: dict[int | None, str | tuple[str, ...]] = {}
        for leaf, places in zip(leaves, self.places, strict=True):
            for place, names in zip(places, jax.typeof(leaf).sharding.spec, strict=False):
                free = names and not np.isin(names, np.hstack(["", *split.values()])).any()
                if place is not None and free:
                    split.setdefault(place, names)
        own = tuple(PartitionSpec(*map(split.get, places)) for places in self.places)
        whole = PartitionSpec(*map(split.get, range(self.rank)))
        fn = self.fn
        if split:
            # Unchecked, so that a loop in a user's function need not mark its carry as varying.
            fn = jax.shard_map(fn, in_specs=own, out_specs=whole, check_vma=False)
        with jax.sharding.use_abstract_mesh(self.mesh):
            automatic = jax.sharding.auto_axes(fn, axes=self.mesh.explicit_axes, out_sharding=whole)
            return automatic(*leaves)

    def with_vmap_rule(self) -> Callable:
        """Only a batching rule sees how the axis of an enclosing `vmap` is sharded."""
        call = custom_vmap(lambda *leaves: self(*leaves))

        @call.def_vmap
        def rule(size: int, batched: list[bool], *leaves: jax.Array) -> tuple:
            places = [
                (0,) * has + tuple(None if place is None else place + 1 for place in inner)
                for has, inner in zip(batched, self.places, strict=True)
            ]
            fn = jax.vmap(self.fn, [0 if has else None for has in batched])
            out = _Batch(fn, places, self.rank + 1, self.mesh).with_vmap_rule()(*leaves)
            return out, jax.tree.map(lambda _: True, out)

        return call
