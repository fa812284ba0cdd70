import dataclasses

import jax
import numpy as np
import pytest

from jadmm import Solution, Status


def solution(status, iterations):
    fields = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    return Solution(**fields | {"status": np.array(status), "iterations": np.array(iterations)})


def test_repr_is_a_short_summary():
    batch = solution([0, 1, 0, 6], [8, 100, 24, 24])
    summary = "2 of 4 converged, 1 reached max_iter, 1 invalid, median 24 iterations"
    assert repr(batch) == f"Solution({summary})"
    assert repr(solution(Status.STALLED, 96)) == "Solution(stalled after 96 iterations)"
    assert repr(solution(np.zeros(0, int), [])) == "Solution(0 of 0 converged)"


def test_check_names_the_instances_the_cause_and_the_remedy():
    good = solution([0, 0], [8, 8])
    assert good.check() is good
    with pytest.raises(RuntimeError, match=r"Instances \(0, 1\), \(1, 0\).*Raise max_iter"):
        solution([[0, 1], [1, 0]], [[8, 8], [8, 8]]).check()
    with pytest.raises(RuntimeError, match=r"8, 9 and 20 more: non-finite"):
        solution([5] * 30, [0] * 30).check()
    with pytest.raises(TypeError, match="check it outside"):
        jax.jit(Solution.check)(good)
