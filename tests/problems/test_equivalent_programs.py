"""Equivalent programs have the same objective. No test here knows an answer beforehand."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import jadmm
from tests.problems import equivalent_programs as programs
from tests.problems.equivalent_programs import COUNT, RUNS, Outcome, assert_equivalent

MAKERS = {"conic": programs.cone_program, "qp": programs.quadratic_program}
SOLVERS = {"conic": lambda *data: jadmm.conic(*data, programs.CONES), "qp": jadmm.qp}
each_solver = pytest.mark.parametrize("name", SOLVERS)
each_run = pytest.mark.parametrize(("dtype", "batches"), RUNS)


def solve(name, cases, dtype):
    batch = programs.stacked(cases, dtype)
    solution = jax.device_get(SOLVERS[name](*batch))
    return Outcome(solution.status, programs.objectives(batch, solution.x))


@functools.cache
def originals(name, dtype, batch):
    cases = [MAKERS[name](seed) for seed in programs.seeds(batch)]
    return cases, solve(name, cases, dtype)


def check(name, dtype, batches, solve_again):
    pairs = []
    for batch in range(batches):
        cases, outcome = originals(name, dtype, batch)
        pairs.append((outcome, solve_again(cases, np.random.default_rng(batch))))
    assert_equivalent(pairs, dtype)


@each_run
@each_solver
@pytest.mark.parametrize("rewrite", programs.REWRITES, ids=lambda rewrite: rewrite.__name__)
def test_a_rewritten_program_has_the_same_objective(rewrite, name, dtype, batches):
    def solve_again(cases, rng):
        return solve(name, [rewrite(case, rng) for case in cases], dtype)

    check(name, dtype, batches, solve_again)


@each_run
@each_solver
def test_a_price_beyond_the_dtypes_reach_gives_no_wrong_answer(name, dtype, batches):
    for batch in range(batches):
        cases, outcome = originals(name, dtype, batch)
        prices = np.geomspace(1e8, 1e20, COUNT)
        dearer = solve(name, list(map(programs.at_price, cases, prices)), dtype)
        assert_equivalent([(outcome, dearer)], dtype, least_share=0)


@each_run
@each_solver
def test_other_neighbours_change_nothing(name, dtype, batches):
    def solve_again(cases, rng):
        # Each half of the cases moves to other places, between programs that are hard or broken.
        halves = []
        for half in (cases[: COUNT // 2], cases[COUNT // 2 :]):
            mixed = [one for case in half for one in (programs.spoilt(case, rng), case)]
            halves.append([part[1::2] for part in solve(name, mixed, dtype)])
        return Outcome(*map(np.concatenate, zip(*halves, strict=True)))

    check(name, dtype, batches, solve_again)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "batches"), programs.FULL_RUNS)
@each_solver
def test_sparse_matrices_change_nothing(name, dtype, batches):
    formats = scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array

    def solve_again(cases, rng):
        # A sparse matrix has no batch axes, so each case is a call of its own.
        batch, solutions = programs.stacked(cases, dtype), []
        for P, q, A, *bounds in zip(*batch, strict=True):
            sparse = formats[rng.integers(len(formats))]
            solutions.append(SOLVERS[name](sparse(P), q, sparse(A), *bounds))
        status, x = (np.stack([getattr(one, f) for one in solutions]) for f in ("status", "x"))
        return Outcome(status, programs.objectives(batch, x))

    check(name, dtype, batches, solve_again)
