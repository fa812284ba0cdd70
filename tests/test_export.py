"""A function that returns a `Solution` can be serialised, and read by another process."""

import jax
import numpy as np
import pytest

import jadmm
from tests.released.programs import CALLS
from tests.scale import processes

pytest.importorskip("flatbuffers")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "admm" else pytest.mark.slow) for name in CALLS]
)
def test_every_kind_of_solution_keeps_its_structure(name):
    shapes = jax.eval_shape(CALLS[name])
    exported = jax.export.export(jax.jit(lambda solution: solution))(shapes)
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(shapes)


@pytest.mark.slow
def test_another_process_runs_an_exported_batch(tmp_path):
    solve = jax.jit(lambda b: jadmm.lasso(np.eye(3, dtype=np.float32), b, 1.0, history=True))
    exported = jax.export.export(solve)(jax.ShapeDtypeStruct((2, 3), np.float32))
    (tmp_path / "lasso").write_bytes(exported.serialize())
    script = f"""
import pathlib, jax, jadmm, numpy as np
solve = jax.export.deserialize(bytearray(pathlib.Path({str(tmp_path / "lasso")!r}).read_bytes()))
solution = solve.call(np.float32([[3, -0.5, -2], [0, 4, 0]]))
np.testing.assert_allclose(solution.check().x, [[2, 0, -1], [0, 3, 0]], atol=1e-3)
"""
    processes.run([["-c", script]], 1, tmp_path)
