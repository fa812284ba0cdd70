import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import loop


def collatz(start, multiplier=3, max_iter=1000, burst=4, tally=None):
    """Steps until a check finds 1 has been met: cheap, and wildly uneven between instances."""

    def step(state):
        value, met = state
        value = jnp.where(value % 2 == 0, value // 2, multiplier * value + 1)
        return value, met | (value == 1)

    def advance(state, turn):
        if tally is not None:
            jax.debug.callback(tally.append, state[0])
        state = loop.repeat(turn.steps, step, state)
        return state, ~state[1]

    (value, _), steps = loop.run(
        advance, (start, start == 1), start != 1, max_iter=max_iter, burst=burst
    )
    return value, steps


def collatz_in_python(value, multiplier=3, max_iter=1000, burst=4):
    steps, met = 0, value == 1
    while steps < max_iter and not (met and steps % burst == 0):
        value = value // 2 if value % 2 == 0 else multiplier * value + 1
        steps, met = steps + 1, met or value == 1
    return value, steps


@pytest.mark.parametrize(("width", "size"), [(1, 5), (4, 0), (4, 5), (32, 100), (None, 300)])
def test_the_pool_gives_each_instance_its_own_answer(width, size):
    starts = np.random.default_rng(size).integers(1, 200, size)
    solve = jax.jit(jax.vmap(lambda start, limit: collatz(start, max_iter=limit), (0, None)))
    for max_iter in (0, 3, 18, 1000):
        with jadmm.tuning(pool_width=width):
            actual = solve(starts, max_iter)
        expected = [collatz_in_python(start, max_iter=max_iter) for start in starts]
        np.testing.assert_array_equal(np.transpose(actual), np.reshape(expected, (size, 2)))


def test_nested_vmaps_share_a_pool_with_values_that_are_closed_over():
    starts, multipliers = np.arange(1, 13).reshape(3, 4), np.array([1, 3])
    with jadmm.tuning(pool_width=5):
        actual = jax.vmap(lambda k: jax.vmap(jax.vmap(lambda s: collatz(s, k)))(starts))(
            multipliers
        )
    expected = np.vectorize(collatz_in_python)(starts, multipliers[:, None, None])
    np.testing.assert_array_equal(actual, expected)


def test_easy_instances_do_not_pay_for_a_hard_one():
    starts, tally = np.array([837799] + [16] * 255), []
    with jadmm.tuning(pool_width=16):
        _, steps = jax.vmap(lambda start: collatz(start, tally=tally))(starts)
    jax.effects_barrier()
    assert steps[0] > 500
    assert len(tally) <= steps.sum() / 4 + 2 * 16


def test_when_runs_only_for_those_in_need():
    seen = []

    def double(value):
        jax.debug.callback(seen.append, value)
        return 2 * value

    result = jax.vmap(lambda v: loop.when(v % 4 == 1, double, v, cpu_width=1))(np.arange(8))
    jax.effects_barrier()
    assert result.tolist() == [0, 2, 2, 3, 4, 10, 6, 7]
    assert sorted(map(int, seen)) == [1, 5]


def test_a_matrix_shared_by_an_inner_batch_is_not_copied_into_the_slots():
    def power(matrix, x):
        return loop.run(lambda x, _: (x @ matrix, True), x, max_iter=3)[0]

    rng = np.random.default_rng(0)
    matrices, xs = rng.standard_normal((2, 100, 100)), rng.standard_normal((2, 64, 100))
    compiled = jax.jit(jax.vmap(jax.vmap(power, (None, 0)))).lower(matrices, xs).compile()
    np.testing.assert_allclose(
        compiled(matrices, xs), xs @ matrices @ matrices @ matrices, atol=1e-9
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * matrices[0].nbytes


@pytest.mark.parametrize(
    "batches", [[(), (3,)], [(2, 1), (3,)], [(1, 3), (2, 1, 1)], [(1,), (1, 1)], [(0, 1), (2,)]]
)
def test_broadcast_follows_numpy(batches):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((*batches[0], 4, 5)), rng.standard_normal((*batches[1], 5))
    expected = np.einsum("...ij,...j->...i", A, x)
    np.testing.assert_allclose(loop.broadcast(jnp.dot, (A, x), batches), expected, strict=True)


def test_by_sharing_sees_whether_the_matrix_is_batched():
    def probe(A, b):
        return loop.by_sharing(lambda shared, A, b: b * shared, A, b)

    assert jax.vmap(probe, (None, 0))(1.0, np.ones(2)).tolist() == [1, 1]
    assert jax.vmap(probe)(np.ones(2), np.ones(2)).tolist() == [0, 0]


def test_width_follows_the_platform_and_can_be_overridden():
    def holds(width, **settings):
        with jadmm.tuning(**settings):
            return f"[{width}]" in str(jax.make_jaxpr(jax.vmap(collatz))(np.ones(20_000, int)))

    assert holds(256, platform="cpu")
    assert not holds(16384, platform="cpu")
    assert holds(16384, platform="cuda")
    assert holds(777, platform="cuda", pool_width=777)
    with pytest.raises(ValueError, match="pool_width"):
        holds(0, pool_width=0)
