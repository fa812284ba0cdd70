"""The loop that every solver runs on. It knows no algorithm and no calculus."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jadmm.loop.batching import hoist, varying
from jadmm.loop.pool import pool, read
from jadmm.loop.width import pool_width

State = TypeVar("State")

# The pool narrows by this factor for its stragglers.
_NARROWING = 16


class Round(NamedTuple):
    """What the loop tells `advance`.

    Attributes:
        steps: How many steps to take. It is the same across the pool, so a loop over it is cheap.
        iterations: The instance's count once it has taken them.
        live: False in an idle slot, whose result is dropped. Costly optional work can skip it.
    """

    steps: jax.Array
    iterations: jax.Array
    live: jax.Array


class _Carry(NamedTuple):
    state: Any
    running: jax.Array
    iterations: jax.Array


def run(
    advance: Callable[[State, Round], tuple[State, jax.Array]],
    state: State,
    running: Any = True,
    *,
    max_iter: Any,
    burst: int = 1,
    drain: bool = True,
    cpu_width: int | None = None,
    scratch: int = 0,
) -> tuple[State, jax.Array]:
    """Repeat ``state, running = advance(state, round)`` for one instance.

    Under `vmap`, at any depth, instances share a refilling pool. Every leaf of `state` is then
    held for each instance, so leave shared arrays in the closure of `advance`. The loop cannot be
    differentiated: see `jadmm.implicit`.

    Args:
        advance: Takes `round.steps` steps and says whether to go on.
        state: The starting state.
        running: Whether to start at all.
        max_iter: The limit on steps, honoured exactly. It must be the same for every instance.
        burst: The steps in a round. Only the round that ends at `max_iter` is shorter.
        drain: Whether a narrower pool takes the stragglers. It compiles `advance` twice, so turn
            it off where the rounds are few.
        cpu_width: The pool's width on CPU, if the caller knows best. Use 1 for work that is
            mostly factorisation, which a CPU does one matrix at a time in any case.
        scratch: The numbers that `advance` holds for an instance, besides its data and state.

    Returns:
        The last state and the number of steps taken.
    """
    start = varying(_Carry(state, jnp.asarray(running), jnp.int32(0)))

    def one_round(carry: _Carry, steps: jax.Array, live: jax.Array) -> _Carry:
        iterations = carry.iterations + steps
        state, running = advance(carry.state, Round(steps, iterations, live))
        return varying(_Carry(state, jnp.asarray(running), iterations))

    closed, data = hoist(one_round, start, varying(jnp.int32(burst)), start.running)
    loop = _Loop(closed, burst, drain, cpu_width, scratch)
    end = loop.batched(())(data, start, jnp.asarray(max_iter, jnp.int32))
    return end.state, end.iterations


def when(
    needed: Any,
    fn: Callable[[State], State],
    state: State,
    *,
    cpu_width: int | None = None,
    scratch: int = 0,
) -> State:
    """``fn(state) if needed else state``, where under `vmap` only those in need pay.

    A batched `lax.cond` runs both branches for everyone. The keywords are those of `run`.
    """
    return run(
        lambda state, _: (fn(state), jnp.asarray(False)),
        state,
        needed,
        max_iter=1,
        drain=False,
        cpu_width=cpu_width,
        scratch=scratch,
    )[0]


def repeat(steps: Any, step: Callable[[State], State], state: State) -> State:
    """Apply `step` a number of times, with no check in between."""
    return lax.fori_loop(0, steps, lambda _, state: step(state), varying(state))


class _Axis(NamedTuple):
    size: int
    data: tuple[bool, ...]  # Which of the data have this axis. The carry has every axis.


@dataclasses.dataclass(frozen=True)
class _Loop:
    one_round: Callable[..., _Carry]
    burst: int
    drain: bool
    cpu_width: int | None
    scratch: int

    def batched(self, axes: tuple[_Axis, ...]) -> Callable[..., _Carry]:
        """The loop over some batch axes, outermost first, with a rule that adds one more."""

        @custom_vmap
        def call(data: list[Any], carry: _Carry, max_iter: jax.Array) -> _Carry:
            if axes:
                return self._pooled(axes, data, carry, max_iter)
            return self._single(data, carry, max_iter)

        @call.def_vmap
        def rule(
            size: int, batched: list[Any], data: list[Any], carry: _Carry, max_iter: Any
        ) -> Any:
            if batched[2]:
                raise ValueError("max_iter must be the same for every instance: do not vmap it.")
            data, carry = jax.tree.map(jnp.asarray, (data, carry))  # Literals come as Python's.
            carry = jax.tree.map(
                lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (size, *leaf.shape)),
                carry,
                batched[1],
            )
            axis = _Axis(size, tuple(batched[0]))
            if size and _splits_shared_data(axis, axes, data):

                def one_group(group: tuple[jax.Array, _Carry]) -> _Carry:
                    own = [
                        d[group[0]] if has else d for d, has in zip(data, axis.data, strict=True)
                    ]
                    return call(own, group[1], max_iter)

                carry = lax.map(one_group, (jnp.arange(size), carry))
            else:
                carry = self.batched((axis, *axes))(data, carry, max_iter)
            return carry, jax.tree.map(lambda _: True, carry)

        return call

    def _single(self, data: list[Any], carry: _Carry, max_iter: jax.Array) -> _Carry:
        def advance(carry: _Carry) -> _Carry:
            steps = jnp.minimum(self.burst, max_iter - carry.iterations)
            return self.one_round(data, carry, steps, carry.running)

        return lax.while_loop(lambda c: c.running & (c.iterations < max_iter), advance, carry)

    def _pooled(
        self, axes: tuple[_Axis, ...], data: list[Any], carry: _Carry, max_iter: jax.Array
    ) -> _Carry:
        shape = tuple(axis.size for axis in axes)
        size = math.prod(shape)
        if size == 0:
            return carry
        carry = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(axes) :]), carry)
        owned = [[k for k, axis in enumerate(axes) if axis.data[i]] for i in range(len(data))]

        def load(leaf: jax.Array, own: list[int], slots: jax.Array) -> jax.Array:
            if not own:
                return leaf
            row = slots
            if len(own) < len(axes):
                row = jnp.zeros_like(slots)
                for k in own:
                    row = row * shape[k] + slots // math.prod(shape[k + 1 :]) % shape[k]
            rows = math.prod(leaf.shape[: len(own)])
            return read(leaf.reshape(rows, *leaf.shape[len(own) :]), row)

        def sweep(carry: _Carry, steps: jax.Array, width: int, leave: int) -> _Carry:
            def due(carry: _Carry) -> jax.Array:
                return carry.running & (steps > 0) & (carry.iterations <= max_iter - steps)

            def advance(slots: jax.Array, live: jax.Array, rows: _Carry) -> tuple[_Carry, Any]:
                loaded = [load(leaf, own, slots) for leaf, own in zip(data, owned, strict=True)]
                in_axes = ([0 if own else None for own in owned], 0, None, 0)
                mapped = _vmap_one if width == 1 else jax.vmap
                rows = mapped(self.one_round, in_axes)(loaded, rows, varying(steps), live)
                return rows, due(rows)

            return pool(advance, carry, due(carry), width, leave)

        def sweeps(carry: _Carry, steps: jax.Array) -> _Carry:
            widths = self._widths(size, data, owned, carry)
            for width, leave in zip(widths, [*widths[1:], 0], strict=True):
                carry = sweep(carry, steps, width, leave)
            return carry

        if self.burst == 1:
            carry = sweeps(carry, jnp.int32(1))
        else:
            # Whole bursts first, then the odd steps up to max_iter, so no step needs a mask.
            lengths = jnp.stack([jnp.int32(self.burst), max_iter % self.burst])
            carry, _ = lax.scan(lambda carry, steps: (sweeps(carry, steps), None), carry, lengths)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), carry)

    def _widths(
        self, size: int, data: list[Any], owned: list[list[int]], carry: _Carry
    ) -> list[int]:
        states = jax.tree.leaves(carry)
        own_bytes = sum(_bytes(leaf, 1) for leaf in states)
        own_bytes += self.scratch * max(leaf.dtype.itemsize for leaf in states)
        shared_bytes = 0
        for leaf, own in zip(data, owned, strict=True):
            if own:
                own_bytes += _bytes(leaf, len(own))
            else:
                shared_bytes = max(shared_bytes, _bytes(leaf, 0))
        width = min(size, pool_width(own_bytes, shared_bytes, self.cpu_width))
        return [width, width // _NARROWING] if self.drain and width >= _NARROWING else [width]


def _bytes(leaf: jax.Array, batch_axes: int) -> int:
    return math.prod(leaf.shape[batch_axes:]) * leaf.dtype.itemsize


def _splits_shared_data(outer: _Axis, inner: tuple[_Axis, ...], data: list[Any]) -> bool:
    """Whether each index of an outer axis has a large matrix that its inner batch shares.

    One pool over both axes would copy that matrix into every slot.
    """
    return math.prod(axis.size for axis in inner) >= 8 and any(
        has and leaf.ndim > 2 and _bytes(leaf, 1) > 4096 and not any(axis.data[i] for axis in inner)
        for i, (leaf, has) in enumerate(zip(data, outer.data, strict=True))
    )


def _vmap_one(fn: Callable[..., Any], in_axes: Any) -> Callable[..., Any]:
    """`vmap` over an axis of length one, which keeps the branches and loops in `fn` real."""

    def first(axis: int | None, arg: Any) -> Any:
        return arg if axis is None else jax.tree.map(lambda leaf: leaf[0], arg)

    def mapped(*args: Any) -> Any:
        out = fn(*jax.tree.map(first, in_axes, args, is_leaf=lambda axis: axis is None))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], out)

    return mapped
