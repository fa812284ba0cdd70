"""Basis pursuit on signals of every sparsity, judged by duality in NumPy float64."""

import numpy as np
import pytest

import jadmm
from jadmm.problems.basis_pursuit import BasisPursuit
from jadmm.problems.penalised.problem import Penalised


def signals(seed, nonzeros, count=512):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((64, 256)) / 8
    x = rng.standard_normal((count, 256)) * (rng.random((count, 256)) < nonzeros / 256)
    return A, x @ A.T


def assert_optimal(A, b, solution, tolerance):
    A, b, x, y = (np.asarray(v, float) for v in (A, b, solution.check().x, solution.dual))
    np.testing.assert_array_less(np.abs(x @ A.T - b).max(1), tolerance * (np.abs(b).max(1) + 1e-9))
    lower = -(b * y).sum(1) / np.maximum(np.abs(y @ A).max(1), 1)
    assert (np.abs(x).sum(1) <= (1 + tolerance) * lower).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-6)])
def test_signals_on_both_sides_of_exact_recovery(dtype, tolerance):
    # An accelerator's pool takes every Newton step with all of its slots.
    count = 128 if jadmm.loop.platform() == "cpu" else 8
    for seed, nonzeros in enumerate([10, 12, 20]):
        A, b = (v.astype(dtype) for v in signals(seed, nonzeros, count))
        assert_optimal(A, b, jadmm.basis_pursuit(A, b), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("pivots", [True, False])
def test_newton_steps_finish_subproblems_that_are_slow_to_show_progress(monkeypatch, pivots):
    if not pivots:
        monkeypatch.setattr(BasisPursuit, "phases", Penalised.phases)
    for seed in range(4):
        A, b = (np.float32(v) for v in signals(seed, 12, 512 - pivots * 128))
        assert_optimal(A, b, jadmm.basis_pursuit(A, b), 1e-3)
