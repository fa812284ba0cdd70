"""Arrays sharded over Explicit axes. The last test runs this file again on four devices."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jadmm
from jadmm import prox
from tests.reference import assert_close
from tests.scale import processes

pytestmark = pytest.mark.slow
several = pytest.mark.skipif(jax.device_count() < 4, reason="run by test_again_on_four_devices")

# With an orthogonal matrix, every answer here is a soft threshold or a clip.
_rng = np.random.default_rng(0)
Q, B = np.linalg.qr(_rng.standard_normal((3, 3)))[0], 2 * _rng.standard_normal((40, 3))
X0 = np.zeros(3)


def soft(v, lam=1.0):
    return np.sign(v) * np.maximum(np.abs(v) - lam, 0)


def admm(A, b):
    return jadmm.admm(prox.LeastSquares(A, b), prox.L1(1.0), X0)


BATCHES = {
    "lasso": (lambda A, b: jadmm.lasso(A, b, 1.0), soft),
    "qp": (lambda A, b: jadmm.qp(A.T @ A, -b @ A, np.eye(3), 0.0, 1.0), lambda v: v.clip(0, 1)),
    "vmap of admm": (jax.vmap(admm, (None, 0)), soft),
    "vmap of jit of lasso": (
        jax.vmap(jax.jit(lambda A, b: jadmm.lasso(A, b, 1.0)), (None, 0)),
        soft,
    ),
}


def placed(array, mesh, *spec):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def collectives(compiled):
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    return set(re.findall(rf" ({kinds})(?:-start)?\(", compiled.as_text()))


@several
@pytest.mark.parametrize("context", [jax.set_mesh, contextlib.nullcontext])
@pytest.mark.parametrize("name", BATCHES)
def test_a_sharded_batch_stays_sharded_and_its_devices_never_talk(name, context):
    mesh, (solve, answer) = jax.make_mesh((2, 2), ("data", "model")), BATCHES[name]
    b = placed(B, mesh, "data")
    with context(mesh):
        compiled = jax.jit(solve).lower(Q, b).compile()
        solution = compiled(Q, b)
    assert not collectives(compiled)
    assert solution.x.sharding.is_equivalent_to(b.sharding, 2)
    assert_close(solution.check().x, answer(B @ Q), 1e-6)


@several
@pytest.mark.parametrize("name", ["lasso", "vmap of admm"])
def test_gradients(name):
    mesh = jax.make_mesh((4,), ("data",))
    with jax.set_mesh(mesh):
        gradient = jax.grad(lambda A, b: jnp.sum(BATCHES[name][0](A, b).x ** 2) / 2, (0, 1))
        in_A, in_b = gradient(Q, placed(B, mesh, "data"))
    x = soft(B @ Q)
    assert_close(in_b, x @ Q.T, 1e-6)
    assert_close(in_A, (B - 2 * x @ Q.T).T @ x, 1e-6)


@several
def test_a_plain_call_on_a_grid_of_private_matrices_resumes_from_its_own_answer():
    mesh, lam = jax.make_mesh((2, 2), ("data", "model")), np.array([[0.5], [1.0]])
    data = np.tile(Q, (40, 1, 1)), placed(B, mesh, "data"), placed(lam, mesh, "model")
    solution = jadmm.lasso(*data, warm_start=jadmm.lasso(*data)).check()
    assert jax.typeof(solution.status).sharding.spec == PartitionSpec("model", "data")
    assert_close(solution.x, soft((B @ Q)[None], lam[..., None]), 1e-6)
    assert np.max(np.asarray(solution.iterations)) == 0


@several
def test_one_problem_with_its_rows_or_its_blocks_sharded():
    mesh = jax.make_mesh((4,), ("blocks",))
    A, b = placed(np.tile(Q, (4, 1, 1)), mesh, "blocks"), placed(B[:4], mesh, "blocks")
    wanted = soft(B[:4].mean(0) @ Q, 0.25)
    assert_close(jadmm.lasso(A.reshape(12, 3), b.reshape(12), 1.0).check().x, wanted, 1e-6)
    fs = jax.vmap(prox.LeastSquares)(A, b)
    assert_close(jadmm.consensus(fs, prox.L1(1.0), X0).check().x, wanted, 1e-6)


@several
def test_a_function_that_closes_over_the_batch_needs_auto_axes():
    def solve(b):
        return jadmm.admm(prox.Smooth(lambda x: jnp.sum((x - b) ** 2) / 2), prox.L1(1.0), X0)

    mesh = jax.make_mesh((4,), ("data",))
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="give the mesh Auto axes"):
        jax.vmap(solve)(placed(B, mesh, "data"))
    mesh = jax.make_mesh((4,), ("data",), (jax.sharding.AxisType.Auto,))
    with jax.set_mesh(mesh):
        solution = jax.vmap(solve)(placed(B, mesh, "data"))
    assert_close(solution.check().x, soft(B), 1e-6)


@pytest.mark.skipif(jax.device_count() >= 4, reason="this process has the devices already")
def test_again_on_four_devices(tmp_path):
    processes.run([["-m", "pytest", __file__, "-p", "no:cacheprovider"]], 4, tmp_path)
