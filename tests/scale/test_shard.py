"""`shard` on this process's devices. The tests at the end run this file again on four."""

import gc
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jadmm
from jadmm import prox
from tests.contract import compilations
from tests.reference import assert_close, lasso_gap, planted
from tests.scale import processes

A, B, LAM_MAX = planted(0, 8, 5, 1001)
LAM = float(0.2 * LAM_MAX)

several = pytest.mark.skipif(jax.device_count() < 4, reason="run by test_again_on_four_devices")
SLOW = pytest.mark.slow


def lasso(A, b, lam):
    return jadmm.lasso(A, b, lam)


def admm(A, b, lam):
    return jadmm.admm(prox.LeastSquares(A, b), prox.L1(lam), jnp.zeros(5))


def answers_and_gradients(batched, b):
    def loss(A, b, lam):
        solution = batched(A, b, lam)
        x = jnp.where(solution.converged[:, None], solution.x, 0)
        return jnp.sum(jnp.sin(x)), (x, solution.status)

    return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(A, b, LAM)


@several
@pytest.mark.parametrize("size", [7, pytest.param(1, marks=SLOW), pytest.param(1001, marks=SLOW)])
def test_answers_and_gradients_are_those_of_vmap(size):
    b = B[:size].copy()
    if size > 1:
        b[0, 0] = np.nan  # The padding repeats this instance.
    axes = (None, 0, None)
    gradients, (x, status) = answers_and_gradients(jadmm.shard(lasso, axes), b)
    expected, (expected_x, expected_status) = answers_and_gradients(jax.vmap(lasso, axes), b)
    np.testing.assert_array_equal(status, expected_status)
    assert_close((x, gradients), (expected_x, expected), 1e-8)
    healthy = slice(size > 1, None)
    assert lasso_gap(A, b[healthy], LAM, np.asarray(x)[healthy]).max() < 2e-8


@several
@SLOW
@pytest.mark.parametrize("solver", [lasso, admm])
def test_solvers_work_inside_a_users_own_checked_shard_map(solver):
    batched = jax.vmap(solver, (None, 0, None))
    shared, split = PartitionSpec(), PartitionSpec("i")
    mapped = jax.shard_map(
        batched, mesh=Mesh(jax.devices(), "i"), in_specs=(shared, split, shared), out_specs=split
    )
    b = B[:8].copy()
    b[:2] = np.nan  # Every instance on the first device fails.
    assert_close(answers_and_gradients(mapped, b), answers_and_gradients(batched, b), 1e-7)


@several
def test_devices_share_the_batch_and_do_not_communicate():
    compiled = jax.jit(jadmm.shard(lambda b: admm(A, b, LAM).x)).lower(B[:8]).compile()
    text = compiled.as_text()
    assert " while(" in text
    assert not re.search("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter", text)
    assert [part.data.shape for part in compiled(B[:8]).addressable_shards] == [(2, 5)] * 4


@several
def test_padding_repeats_no_instance_twice():
    seen = []

    def watch(value):
        jax.debug.callback(lambda value: seen.append(int(value)), value)
        return value

    jadmm.shard(watch)(np.arange(5))
    jax.effects_barrier()
    assert sorted(seen) == [0, 0, 1, 1, 2, 2, 3, 4]


@several
def test_a_mesh_chooses_the_devices():
    chosen = jax.devices()[1:3]
    result = jadmm.shard(jnp.sum, mesh=Mesh(chosen, "i"))(B[:6])
    assert result.devices() == set(chosen)
    assert_close(result, B[:6].sum(1), 1e-12)


@several
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit])
def test_arrays_may_be_laid_out_on_a_mesh_of_any_shape(transform):
    mesh = jax.make_mesh((2, 2), ("i", "j"))
    b = jax.device_put(B[:6], NamedSharding(mesh, PartitionSpec("j")))
    assert_close(transform(jadmm.shard(jnp.sum, mesh=mesh))(b), B[:6].sum(1), 1e-12)


@several
def test_arrays_may_be_tied_to_one_device():
    b = jax.device_put(B[:6], jax.devices()[2])
    gradient = jax.grad(lambda b: jadmm.shard(jnp.sin)(b).sum())(b)
    assert_close(gradient, np.cos(B[:6]), 1e-12)


def test_an_enclosing_mesh_is_used_or_refused_with_a_remedy():
    shape = (jax.device_count(),)
    with jax.set_mesh(jax.make_mesh(shape, ("i",), (AxisType.Auto,))):
        assert_close(jadmm.shard(jnp.sum)(B[:7]), B[:7].sum(1), 1e-12)
    explicit = jax.make_mesh(shape, ("i",), (AxisType.Explicit,))
    with jax.set_mesh(explicit), pytest.raises(ValueError, match="mesh="):
        jadmm.shard(jnp.sum)(B[:7])


@pytest.mark.parametrize("size", [0, 1, 7])
def test_in_axes_and_keywords_mean_what_they_do_for_vmap(size):
    def fn(pair, matrix, power, name, *, shift):
        value = sum(pair["u"] @ matrix for _ in range(power)) + pair["v"].sum() + shift
        return {name: value, "constant": 2.0, "nothing": None}

    axes = [{"u": -1, "v": None}, 1, None, None]
    matrices = B[: 8 * size, :3].reshape(8, size, 3)
    args = ({"u": B[:size].T, "v": A}, matrices, 2, "value")
    result = jadmm.shard(fn, axes)(*args, shift=B[:size, 0])
    expected = jax.vmap(fn, axes)(*args, shift=B[:size, 0])
    assert jax.tree.map(jnp.shape, result) == jax.tree.map(jnp.shape, expected)
    assert_close(result, expected, 1e-12)


def test_data_frames_and_sparse_matrices_are_read_as_arrays():
    matrix = pytest.importorskip("scipy.sparse").csr_array(A)
    frame = pytest.importorskip("pandas").DataFrame(B[:5])
    assert_close(jadmm.shard(jnp.dot, (0, None))(frame, matrix), B[:5] @ A, 1e-12)


@pytest.mark.parametrize("layout", ["csr", "coo", "lil"])
def test_a_shared_sparse_matrix_stays_sparse(layout):
    # A dense copy would take 80 GB.
    matrix = 2 * pytest.importorskip("scipy.sparse").eye_array(100_000, format=layout)
    x = np.random.default_rng(0).standard_normal((3, 100_000))
    assert_close(jadmm.shard(lambda A, x: A @ x, (None, 0))(matrix, x), 2 * x, 1e-12)


@SLOW
def test_a_lasso_on_a_matrix_too_large_to_be_dense_can_be_sharded_and_streamed():
    matrix = pytest.importorskip("scipy.sparse").eye_array(30_000, format="csr")
    b = np.random.default_rng(0).standard_normal((3, 30_000))
    shrunk = b - np.clip(b, -3.5, 3.5)
    assert_close(jadmm.shard(lasso, (None, 0, None))(matrix, b, 3.5).check().x, shrunk, 1e-6)
    (chunk,) = jadmm.stream(lambda b: lasso(matrix, b, 3.5), b, chunk_size=3, progress=False)
    assert_close(chunk.check().x, shrunk, 1e-6)


def test_nothing_that_fn_closes_over_is_kept():
    def total(weights):
        return jadmm.shard(lambda b: jnp.sum(weights * b))(B[:4]).sum()

    with jax.checking_leaks():
        assert_close(jax.jit(jax.grad(total))(np.ones(8)), B[:4].sum(0), 1e-12)

    weights = jnp.arange(8.0)
    alive = weakref.ref(weights)
    total(weights).block_until_ready()
    del weights
    gc.collect()
    assert alive() is None


@SLOW
def test_a_solution_can_be_mapped_as_a_warm_start():
    def solve(b, warm_start):
        return jadmm.lasso(A, b, LAM, warm_start=warm_start)

    cold = jadmm.shard(solve)(B[:7], None).check()
    warm = jadmm.shard(solve)(B[:7], cold).check()
    assert np.sum(warm.iterations) == 0 < np.sum(cold.iterations)


def test_a_second_gradient_compiles_nothing():
    gradient = jax.grad(lambda A: jadmm.shard(lambda b: jnp.sin(b @ A))(B[:7]).sum())
    gradient(A)
    with compilations() as compiled:
        result = gradient(2 * A)
    assert not compiled
    assert_close(result, B[:7].T @ np.cos(B[:7] @ (2 * A)), 1e-12)


def test_random_keys_can_be_mapped():
    keys = jax.random.split(jax.random.key(0), 5)
    assert_close(jadmm.shard(jax.random.normal)(keys), jax.vmap(jax.random.normal)(keys), 1e-12)


def test_closed_over_tracers_have_derivatives_to_second_order():
    # Padding with zeros would put log(0) into the gradient.
    b = np.abs(B[:5, 0])

    def loss(weight):
        return jadmm.shard(lambda b: weight**3 * jnp.log(b))(b).sum()

    total = np.log(b).sum()
    assert_close(jax.grad(loss)(2.0), 12 * total, 1e-12)
    assert_close(jax.jit(jax.hessian(loss))(3.0), 18 * total, 1e-12)
    assert_close(jax.vmap(loss)(np.array([1.0, 2.0])), np.array([1, 8]) * total, 1e-12)


def test_a_second_call_compiles_nothing_even_for_a_new_lambda_over_new_data():
    first = jadmm.shard(lambda b, lam: admm(A, b, lam), (0, None))
    first(B[:7], LAM)
    doubled = 2 * A
    with compilations() as compiled:
        first(B[7:14], 2 * LAM)
        second = jadmm.shard(lambda b, lam: admm(doubled, b, lam), (0, None))(B[:7], LAM)
    assert not compiled
    assert lasso_gap(doubled, B[:7], LAM, second.x).max() < 1e-6


def test_different_functions_never_share_a_compilation():
    b = B[:4]
    for fn in [
        lambda b: b - 1.0,
        lambda b: b - 2.0,
        lambda b: 2.0 - b,
        lambda b: b + 2.0,
        lambda b: b[1:3],
        lambda b: b[2:4],
        lambda b: jax.lax.fori_loop(0, 2, lambda _, b: 2 * b, b),
        lambda b: jax.lax.fori_loop(0, 2, lambda _, b: 3 * b, b),
    ]:
        assert_close(jadmm.shard(fn)(b), jax.vmap(fn)(b), 1e-12)


def test_a_new_call_of_shard_sees_a_variable_that_has_changed():
    def fn(b):
        return factor * b

    factor = 2.0
    jadmm.shard(fn)(B[:4])
    factor = 3.0
    assert_close(jadmm.shard(fn)(B[:4]), 3 * B[:4], 1e-12)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jadmm.shard(B), TypeError, "fn must be a function"),
        (lambda: jadmm.shard(jnp.sum, mesh=jax.devices()), TypeError, "mesh must be"),
        (lambda: jadmm.shard(jnp.sum, "rows"), TypeError, "in_axes must hold"),
        (lambda: jadmm.shard(jnp.add, (0,))(B, B), ValueError, "2 positional"),
        (lambda: jadmm.shard(jnp.sum, None)(B), ValueError, "at least one"),
        (lambda: jadmm.shard(lasso)(B, B, LAM), ValueError, r"axis 0 of args\[2\]"),
        (lambda: jadmm.shard(jnp.add)(A, B), ValueError, r"args\[0\] has 8, args\[1\] has 1001"),
    ],
)
def test_mistakes_name_the_argument(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.skipif(jax.device_count() >= 4, reason="this process has the devices already")
@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=SLOW)])
def test_again_on_four_devices(marks, tmp_path):
    processes.run([["-m", "pytest", __file__, "-m", marks, "-p", "no:cacheprovider"]], 4, tmp_path)
