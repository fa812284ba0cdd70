"""Run a function one operation at a time on the CPU, and count what an accelerator would do.

| Count | Meaning |
|---|---|
| waits | Predicates that a GPU sends to the host: each test of a `while`, and each `cond` |
| flops | Of matrix products and factorisations |
| private | Entries that batched products read from matrices that are not shared |
| gathered | Single entries fetched by index |
"""

import collections
import math

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

# Cycles of a TPU v5e for each count. The first two are its compiler's own estimates, for an
# 8192×256×64 product and for 8192 products with 48×48 matrices. It gives none for the third.
CYCLES = {"flops": 1.7e-4, "private": 0.05, "gathered": 1.0}
# An m×n factorisation takes m·n·min(m, n) flops over this.
_FACTORISATIONS = {"cholesky": 3, "eigh": 1, "svd": 1, "lu": 1, "qr": 1, "geqrf": 1}
# Operations that only wrap a program, and the parameter that holds it.
_WRAPPERS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def count(fn, *args):
    """The result of ``fn(*args)``, and its counts."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    machine = _Machine()
    results = machine.run(program, *jax.tree.leaves(args))
    return jax.tree.structure(shapes).unflatten(results), machine.counts


def modelled_cycles(counts):
    return sum(rate * counts[name] for name, rate in CYCLES.items())


def _cut(values, *lengths):
    """Consecutive parts of these lengths, and then the rest."""
    for length in lengths:
        yield values[:length]
        values = values[length:]
    yield values


def _same_rank(outside, inside):
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))


class _Machine:
    def __init__(self):
        self.counts = collections.Counter()

    def run(self, program, *args):
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.invars, args, strict=True))
        known.update(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))

        def values(atoms):
            return [
                jnp.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else known[atom]
                for atom in atoms
            ]

        for step in jaxpr.eqns:
            name, operands = step.primitive.name, values(step.invars)
            if name in _WRAPPERS:
                results = self.run(step.params[_WRAPPERS[name]], *operands)
            else:
                results = getattr(self, f"_{name}", self._plain)(step, operands, **step.params)
            known.update(zip(step.outvars, results, strict=True))
        return values(jaxpr.outvars)

    def _while(self, step, operands, *, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
        for_test, for_body, state = _cut(operands, cond_nconsts, body_nconsts)
        self.counts["waits"] += 1
        while jnp.any(running := self.run(cond_jaxpr, *for_test, *state)[0]):
            self.counts["waits"] += 1
            after = self.run(body_jaxpr, *for_body, *state)
            # Under vmap there is a predicate for each instance, and those that have ended rest.
            select = jnp.where
            for _ in range(running.ndim):
                select = jax.vmap(select)
            state = [select(running, *pair) for pair in zip(after, state, strict=True)]
        return state

    def _cond(self, step, operands, *, branches, **_):
        self.counts["waits"] += 1
        index, *args = operands
        return self.run(branches[int(index)], *args)

    def _scan(self, step, operands, *, jaxpr, length, reverse, **_):
        # JAX's versions name these counts differently. What is scanned has one more axis outside.
        body = getattr(jaxpr, "jaxpr", jaxpr)
        num_carry = _same_rank(step.outvars, body.outvars)
        num_consts = _same_rank(step.invars, body.invars) - num_carry
        fixed, state, stacks = _cut(operands, num_consts, num_carry)
        outputs = {}
        for i in sorted(range(length), reverse=reverse):
            results = self.run(jaxpr, *fixed, *state, *(stack[i] for stack in stacks))
            state, outputs[i] = _cut(results, num_carry)
        return state + [
            jnp.array([outputs[i][k] for i in range(length)], out.aval.dtype).reshape(
                out.aval.shape
            )
            for k, out in enumerate(step.outvars[num_carry:])
        ]

    def _custom_linear_solve(self, step, operands, *, const_lengths, jaxprs):
        _, _, for_solve, _, rhs = _cut(operands, *const_lengths)
        return self.run(jaxprs.solve, *for_solve, *rhs)

    def _dot_general(self, step, operands, *, dimension_numbers, **_):
        (contracted, _), (batch, _) = dimension_numbers
        length = math.prod(operands[0].shape[axis] for axis in contracted)
        self.counts["flops"] += 2 * length * step.outvars[0].aval.size
        if batch and any(side.ndim > len(batch + contracted) for side in operands):
            self.counts["private"] += max(side.size for side in operands)
        return self._plain(step, operands)

    def _gather(self, step, operands, *, slice_sizes, **_):
        if all(size == 1 for size in slice_sizes):
            self.counts["gathered"] += step.outvars[0].aval.size
        return self._plain(step, operands)

    def _plain(self, step, operands, **_):
        if divisor := _FACTORISATIONS.get(step.primitive.name):
            self.counts["flops"] += operands[0].size * min(operands[0].shape[-2:]) // divisor
        results = step.primitive.bind(*operands, **step.params)
        return list(results) if step.primitive.multiple_results else [results]
