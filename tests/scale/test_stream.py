import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from tests.contract import compilations
from tests.reference import assert_close, lasso_gap, planted

DATA = np.arange(30.0).reshape(10, 3)


def chunks(fn, data, chunk_size=4):
    return jadmm.stream(fn, data, chunk_size=chunk_size, progress=False)


class Disk:
    """An array that notes where it is read, and raises `error` from the row `broken` on."""

    shape, dtype = DATA.shape, DATA.dtype

    def __init__(self, broken=10, error=OSError):
        self.broken, self.error, self.reads = broken, error, []

    def __getitem__(self, rows):
        if rows.start >= self.broken:
            raise self.error
        self.reads.append(rows.start)
        return DATA[rows]


def test_a_memory_map_is_solved_in_order_with_one_compilation(tmp_path):
    A, b, lam_max = planted(0, 8, 5, 23)
    lam = lam_max * np.linspace(0.1, 0.5, 23)
    np.save(tmp_path / "b.npy", b)
    data = np.load(tmp_path / "b.npy", mmap_mode="r"), lam
    with compilations() as compiled:
        solutions = list(chunks(lambda b, lam: jadmm.lasso(A, b, lam), data, 10))
        doubled = 2 * A
        again = list(chunks(lambda b, lam: jadmm.lasso(doubled, b, lam), data, 10))
    assert len(compiled) == 1
    for matrix, results in ((A, solutions), (doubled, again)):
        assert [result.check().status.shape for result in results] == [(10,), (10,), (3,)]
        x = np.concatenate([result.x for result in results])
        assert lasso_gap(matrix, b, lam, x).max() < 2e-8


@pytest.mark.parametrize(
    ("size", "chunk_size", "lengths"),
    [(0, 4, []), (1, 4, [1]), (8, 4, [4, 4]), (9, 4, [4, 4, 1]), (2, 1, [1, 1]), (3, 10**12, [3])],
)
def test_any_length_is_cut_into_chunks(size, chunk_size, lengths):
    results = list(chunks(jnp.sum, DATA[:size], chunk_size))
    assert [len(result) for result in results] == lengths
    assert_close(np.concatenate([[], *results]), DATA[:size].sum(1), 1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        jnp.asarray,
        np.asfortranarray,
        lambda data: data.astype(">f4"),
        lambda data: data.astype(np.uint8),
        lambda data: pytest.importorskip("pandas").DataFrame(data),
        lambda data: pytest.importorskip("scipy.sparse").csr_array(data),
    ],
)
def test_data_may_be_any_kind_of_array(convert):
    assert_close(np.concatenate(list(chunks(jnp.max, convert(DATA)))), DATA.max(1), 0)


def test_reading_stays_exactly_one_chunk_ahead():
    disk = Disk()
    results = chunks(jnp.sum, disk, 2)
    assert disk.reads == []
    next(results)
    assert disk.reads == [0, 2]
    next(results)
    assert disk.reads == [0, 2, 4]


def test_memory_is_that_of_a_few_chunks(tmp_path):
    data = np.memmap(tmp_path / "data", np.float64, "w+", shape=(64_000, 64))
    next(chunks(jnp.sum, data, 1000))
    tracemalloc.start()
    try:
        count = sum(len(result) for result in chunks(jnp.sum, data, 1000))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == len(data)
    assert peak < data.nbytes / 8


@pytest.mark.parametrize(("error", "rows"), [(OSError, 8), (KeyboardInterrupt, 4)])
def test_results_so_far_survive_an_interruption(error, rows):
    results = []
    with pytest.raises(error):
        results.extend(chunks(jnp.sum, Disk(8, error)))
    assert_close(np.concatenate(results), DATA[:rows].sum(1), 0)


def test_results_do_not_change_when_the_data_do():
    data = DATA.copy()
    results = list(chunks(lambda row: row, data))
    data[:] = 0
    assert_close(np.concatenate(results), DATA, 0)


def test_the_bar_counts_instances_and_can_be_turned_off(capsys):
    list(chunks(jnp.sum, DATA))
    assert capsys.readouterr().err == ""
    list(jadmm.stream(jnp.sum, DATA, chunk_size=4))
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fn": DATA}, TypeError, "fn must be a function"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"chunk_size": 1e4}, TypeError, "chunk_size"),
        ({"progress": "no"}, TypeError, "progress"),
        ({"data": (DATA, DATA[:3])}, ValueError, r"\[10, 3\]"),
        ({"data": (DATA, 0.1)}, ValueError, "close over"),
        ({"data": ()}, ValueError, "data must hold"),
        ({"data": "data.npy"}, TypeError, "data must hold"),
        ({"data": iter(DATA)}, TypeError, "data must hold"),
        ({"fn": lambda b: jadmm.lasso(np.eye(4), b, 0.1)}, ValueError, "b has 3 entries"),
    ],
)
def test_mistakes_are_raised_at_the_call(changes, error, words):
    with pytest.raises(error, match=words):
        jadmm.stream(**{"fn": jnp.sum, "data": DATA, "chunk_size": 4} | changes)


def test_traced_data_are_refused():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda data: list(chunks(jnp.sum, data)))(DATA)


@pytest.mark.parametrize("wide", [True, False])
def test_a_stream_keeps_the_precision_of_its_call_and_does_not_impose_it_on_its_reader(wide):
    with jax.enable_x64(wide):
        stream = chunks(lambda row: row[jnp.argmax(row)] / 3, DATA)
    with jax.enable_x64(not wide):
        results = [(np.asarray(chunk), jax.config.jax_enable_x64) for chunk in stream]
    values = np.concatenate([chunk for chunk, _ in results])
    assert values.dtype == ("float64" if wide else "float32")
    assert {setting for _, setting in results} == {not wide}
    assert_close(values, DATA[:, -1] / 3, 1e-14 if wide else 1e-6)


def test_sparse_data_are_made_dense_a_chunk_at_a_time():
    # A dense copy would take 80 GB, and this format cannot be sliced.
    data = pytest.importorskip("scipy.sparse").eye_array(100_000, format="dia")
    chunks = jadmm.stream(jnp.argmax, data, chunk_size=4, progress=False)
    assert [next(chunks).tolist() for _ in range(2)] == [[0, 1, 2, 3], [4, 5, 6, 7]]
