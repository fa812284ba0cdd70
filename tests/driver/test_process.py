"""A process that runs for ever, and a caller who reuses their arrays."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import prox
from jadmm.loop import programs
from tests.contract import compilations
from tests.reference import assert_close
from tests.scale import processes

MAPS = pathlib.Path("/proc/self/maps")


def count_of_maps():
    if not MAPS.exists():
        pytest.skip("Only Linux lists a process's memory maps.")
    return len(MAPS.read_bytes().splitlines())


def shrink(size):
    x = jadmm.lasso(np.eye(size), np.arange(size, dtype=float), 1.0).check().x
    assert_close(x, np.maximum(np.arange(size) - 1, 0), 1e-6)


def test_only_the_programs_used_last_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 3)
    double = programs.Jitted(lambda x: 2 * x, static=0)
    for size in (1, 2, 3, 1, 4):
        double(np.ones(size))
    with compilations() as seen:
        assert [float(np.sum(np.asarray(double(np.ones(size))))) for size in (3, 1, 4)] == [6, 2, 8]
        assert not seen
        double(np.ones(2))
        assert seen


@pytest.mark.parametrize("limit", ["programs", "maps"])
def test_dropped_programs_give_back_their_memory_maps(monkeypatch, limit):
    if limit == "programs":
        monkeypatch.setattr(programs, "_MOST_PROGRAMS", 2)
    else:
        monkeypatch.setattr(programs, "_LEAST_PROGRAMS", 1)
        monkeypatch.setattr(programs, "_short_of_maps", lambda: True)
    counts = []
    for size in range(2, 7):
        shrink(size)
        counts.append(count_of_maps())
    monkeypatch.undo()
    shrink(7)
    one_program = count_of_maps() - counts[-1]
    assert counts[-1] - counts[1] < one_program


@pytest.mark.slow
def test_the_count_of_maps_levels_off_over_many_shapes():
    counts = []
    for size in range(2, 2 + 2 * programs._MOST_PROGRAMS):
        shrink(size)
        counts.append(count_of_maps())
    middle = counts[programs._MOST_PROGRAMS]
    assert counts[-1] - middle < (middle - counts[0]) / 2


def _split_lasso(A, b):
    return jadmm.lasso(A, b, 5.0, intercept=True)


def _method(A, b):
    return jadmm.admm(prox.LeastSquares(A, b[0]), prox.L1(5.0), jnp.zeros(6))


def _under_vmap(A, b):
    return jax.vmap(lambda lam: jadmm.lasso(A, b, lam).x)(jnp.array([1.0, 5.0]))


def _sharded(A, b):
    return jadmm.shard(lambda A, b: jnp.sin(b @ A), (None, 0))(A, b)


def _streamed(A, b):
    return jadmm.stream(lambda row: row @ A, b.copy(), chunk_size=len(b), progress=False)


def _keep_the_device_busy():
    jax.jit(lambda x: jax.lax.fori_loop(0, 20, lambda _, x: jnp.sin(x @ x), x))(jnp.eye(500))


@pytest.mark.skipif(
    not jax.config.read("jax_cpu_enable_async_dispatch"),
    reason="run by test_again_with_asynchronous_dispatch",
)
@pytest.mark.parametrize("call", [_split_lasso, _method, _under_vmap, _sharded, _streamed])
def test_no_call_reads_the_callers_arrays_after_it_returns(call):
    def finished(result):
        return jax.device_get(list(result) if call is _streamed else result)

    rng = np.random.default_rng(0)
    # JAX reads its own kind of memory in place.
    A, b = (_in_place(rng.standard_normal(shape)) for shape in [(60, 6), (4096, 60)])
    wanted = finished(call(A, b))
    _keep_the_device_busy()
    result = call(A, b)
    A += 1
    b += 100
    assert_close(finished(result), wanted, 1e-12)


def _in_place(array):
    memory = np.empty(array.size + 8)
    start = -memory.ctypes.data % 64 // 8
    aligned = memory[start : start + array.size].reshape(array.shape)
    aligned[...] = array
    return aligned


@pytest.mark.skipif(
    jax.config.read("jax_cpu_enable_async_dispatch"), reason="this process dispatches so already"
)
def test_again_with_asynchronous_dispatch(tmp_path, monkeypatch):
    monkeypatch.setenv("JADMM_OPTIMISE", "1")  # The flags that compile cheaply are inherited.
    chosen = [__file__, "-k", "after_it_returns", "-p", "no:cacheprovider"]
    processes.run([["-m", "pytest", *chosen]], 1, tmp_path)
