"""Calls outside jit: a phase at a time, over the cores, with the traced call's answers."""

import os
import threading

import chex
import jax
import numpy as np
import pytest

import jadmm
from jadmm import target
from jadmm.loop import cores
from tests.contract import compilations
from tests.reference import assert_close, lasso_gap, planted


@pytest.fixture
def parts(monkeypatch):
    """Pretend that the process has three cores, and list the parts in each split."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    seen, original = [], cores.Threads.launch

    def spy(threads, fn, static, calls, then):
        seen.append(len(calls))
        return original(threads, fn, static, calls, then)

    monkeypatch.setattr(cores.Threads, "launch", spy)
    return seen


@pytest.mark.parametrize("private", [False, True])
def test_a_split_batch_has_the_answers_of_the_traced_call(parts, private):
    A, b, lam_max = planted(0, 40, 70, 203, private)
    lam = lam_max * np.logspace(0, -4, 203)
    b[7, 0] = np.nan
    split, whole = jadmm.lasso(A, b, lam), jax.jit(jadmm.lasso)(A, b, lam)
    assert parts[0] == 3
    chex.assert_trees_all_equal_shapes_and_dtypes(split, whole)
    np.testing.assert_array_equal(split.status, whole.status)
    assert_close(np.delete(split.x, 7, 0), np.delete(whole.x, 7, 0), 1e-6)
    again = jadmm.lasso(A, b, lam, warm_start=split)
    assert not again.iterations.any()


def test_a_few_instances_do_not_factor_a_large_shared_matrix_once_for_each_core(parts):
    rng, eye = np.random.default_rng(0), np.eye(120)
    q, bound = rng.standard_normal((64, 120)), np.ones(120)
    few = jadmm.qp(eye, q[:16], eye, -bound, bound).check()
    assert not parts
    many = jadmm.qp(eye, q, eye, -bound, bound).check()
    assert parts[0] == 3
    assert_close(many.x, np.clip(-q, -1, 1), 1e-6)
    assert_close(few.x, many.x[:16], 1e-6)


def test_broadcast_axes_are_split_too(parts):
    A, b, lam_max = planted(1, 40, 70, 100)
    lam = lam_max * np.array([[0.3], [0.1]])
    split = jadmm.lasso(A, b, lam).check()
    assert parts[0] == 3
    with jadmm.tuning(cores=1):
        count = len(parts)
        assert_close(jadmm.lasso(A, b, lam).x, split.x, 1e-6)
        assert len(parts) == count


def test_an_accelerators_schedule_is_not_split(parts):
    A, b, lam_max = planted(1, 40, 70, 200)
    with jadmm.tuning(platform="cuda"):
        jadmm.lasso(A, b, 0.3 * lam_max).check()
    assert not parts


def test_the_limit_on_cores_is_the_least_of_affinity_and_tuning(parts):
    assert target.cores() == 3
    with jadmm.tuning(cores=2):
        assert target.cores() == 2
        elsewhere = []
        thread = threading.Thread(target=lambda: elsewhere.append(target.cores()))
        thread.start()
        thread.join()
        assert elsewhere == [3]
    with jadmm.tuning(cores=64):
        assert target.cores() == 3
    with pytest.raises(ValueError, match="cores must be a positive"), jadmm.tuning(cores=0):
        pass


def test_settings_of_the_calling_thread_reach_the_parts(parts):
    A, b, lam_max = planted(2, 40, 70, 200)
    with jax.enable_x64(False):
        assert jadmm.lasso(A, b, 0.1 * lam_max).check().x.dtype == np.float32
    assert parts


def test_a_stream_splits_its_chunks(parts):
    A, b, _ = planted(4, 40, 70, 450)
    chunks = jadmm.stream(lambda b: (b @ A, b[0]), b, chunk_size=200, progress=False)
    products, firsts = map(np.concatenate, zip(*chunks, strict=True))
    assert parts == [3, 3, 3]
    assert_close((products, firsts), (b @ A, b[:, 0]), 1e-12)


def test_a_phase_is_compiled_only_once_an_instance_needs_it():
    rng = np.random.default_rng(3)
    A, b = (np.float32(rng.standard_normal(shape)) for shape in [(31, 4), 31])
    jadmm.lasso(A, b, 1.0).check()
    with compilations() as seen:
        jadmm.lasso(2 * A, b, 1.0).check()
        assert not seen
        jadmm.lasso(A + 5000, b, 1.0).check()
        assert seen


@pytest.mark.parametrize("own", [False, True])
def test_nearby_batch_sizes_share_a_program(parts, own):
    A, b, lam_max = planted(5, 40, 70, 120, own)
    lam = 0.1 * lam_max
    jadmm.lasso(A[:100] if own else A, b[:100], lam)
    for size in (101, 120):
        some = A[:size] if own else A
        with compilations() as seen:
            found = jadmm.lasso(jax.device_put(some), b[:size], lam).check()
        assert not seen
        assert found.x.shape == (size, 70)
        assert lasso_gap(some, b[:size], lam, found.x).max() < 1e-7


def test_a_batch_that_is_not_split_is_rounded_up_too():
    A, b, lam_max = planted(6, 6, 4, 16)
    first = jadmm.lasso(A, b[:13], 0.1 * lam_max).check()
    with compilations() as seen:
        second = jadmm.lasso(A, b[:15], 0.1 * lam_max).check()
    assert not seen
    assert_close(first.x, np.asarray(second.x)[:13], 1e-12)
    assert lasso_gap(A, b[:15], 0.1 * lam_max, second.x).max() < 1e-7


@pytest.mark.parametrize("count", [1, 2, 3, 7])
@pytest.mark.parametrize("shape", [(2,), (5,), (100,), (1001,), (1, 9), (3, 50), (70_000, 2)])
def test_parts_answer_for_each_instance_once(shape, count):
    labels = np.arange(np.prod(shape)).reshape(shape)
    split = cores.Split.of(shape, count, rounded=True)
    parts = [split.part(labels, shape, share) for share in split.shares]
    answered = [part[split.wanted(share)] for part, share in zip(parts, split.shares, strict=True)]
    np.testing.assert_array_equal(np.sort(np.concatenate(answered)), labels.ravel())
    joined = cores.Joined(split)
    for share, part in zip(split.shares, parts, strict=True):
        joined.write(share, part)
    np.testing.assert_array_equal(joined.result(), labels)
    assert len({part.shape for part in parts}) == 1
