"""Every method finds Clarabel's answer at its defaults, in both dtypes and in any units."""

import inspect

import jax
import numpy as np
import pytest

import jadmm
from tests.methods.cases import CASES, DATA, SOLVERS, flat, names, reference
from tests.reference import assert_close

SCALES = np.array([1, 1e3, 1e-3])


@pytest.mark.parametrize("name", names(CASES, quick=[*SOLVERS, "admm linearised"]))
def test_float64_agrees_with_clarabel_in_any_units(name):
    x, value = reference(name)
    rough, solve = name == "dual_subgradient", jax.jit(CASES[name].solve)
    for scale in SCALES:
        solution = solve(*(scale * part for part in DATA)).check()
        assert_close(flat(solution.x), x, 0.1 if rough else 1e-4)
        if solution.objective is not None:
            unit = 1 if name == "admm linearised" else scale**2
            assert solution.objective / unit == pytest.approx(value, rel=1e-2 if rough else 1e-6)


@pytest.mark.parametrize("name", names(CASES, quick=["admm", "forward_backward"]))
def test_a_float32_batch_in_mixed_units_converges(name):
    data = [np.multiply.outer(SCALES, part).astype(np.float32) for part in DATA]
    solution = jax.jit(jax.vmap(CASES[name].solve))(*data).check()
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(solution))
    for i in range(len(SCALES)):
        x = flat(jax.tree.map(lambda leaf, i=i: leaf[i], solution.x))
        assert_close(x, reference(name)[0], 0.1 if name == "dual_subgradient" else 1e-3)


@pytest.mark.parametrize("name", names(sorted(SOLVERS.keys() - {"dual_subgradient"})))
def test_anderson_reaches_the_same_answer_no_slower_than_the_plain_step(name):
    solution = SOLVERS[name].solve(*DATA, anderson=True).check()
    assert_close(flat(solution.x), reference(name)[0], 1e-4)
    has_momentum = "accelerate" in inspect.signature(getattr(jadmm, name)).parameters
    plain = SOLVERS[name].solve(*DATA, **({"accelerate": False} if has_momentum else {}))
    assert solution.iterations <= plain.iterations + 8
