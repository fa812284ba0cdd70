"""Blocks spread over four simulated devices. The test runs this file in a process of its own."""

import os
import pathlib
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

import jadmm
from jadmm import methods, prox


@pytest.mark.slow
@pytest.mark.parametrize("name", ["consensus", "sharing"])
def test_a_step_over_devices_is_one_all_reduce(name):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    root = str(pathlib.Path(__file__).parents[2])
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "PYTHONPATH": root}
    command = [sys.executable, __file__, name]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


def collectives(compiled):
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    return re.findall(rf" ({kinds})(?:-start)?\(", compiled.as_text())


def main(name):
    rng = np.random.default_rng(0)
    A, b = np.float32(rng.standard_normal((8, 12, 5))), np.float32(rng.standard_normal((8, 12)))
    by_block = NamedSharding(Mesh(np.array(jax.devices()), ["blocks"]), PartitionSpec("blocks"))
    assert len(jax.devices()) == 4
    whole, g = jax.vmap(prox.LeastSquares)(A, b), prox.L1(2.0)
    spread = jax.device_put(whole, by_block)
    x0 = np.zeros((8, 5) if name == "sharing" else 5, np.float32)

    method = jax.jit(lambda fs: getattr(methods, name.title())(fs, g))(spread)
    state = jax.jit(lambda method: method.init(x0))(method)
    step = jax.jit(lambda method, state: method.step(state))
    state = step(method, state)
    assert state.u.sharding.is_equivalent_to(by_block, 2)
    assert (found := collectives(step.lower(method, state).compile())) == ["all-reduce"], found

    solve = jax.jit(lambda fs: getattr(jadmm, name)(fs, g, x0))
    compiled = solve.lower(spread).compile()
    assert set(found := collectives(compiled)) == {"all-reduce"}, found
    expected = solve(whole).check().x
    np.testing.assert_allclose(compiled(spread).check().x, expected, atol=1e-4)

    def block(A, b):
        return prox.Smooth(Partial(lambda A, b, x: ((A @ x - b) ** 2).sum() / 2, A, b))

    smooth = jax.device_put(jax.vmap(block)(A, b), by_block)
    compiled = solve.lower(smooth).compile()
    assert set(found := collectives(compiled)) == {"all-reduce"}, found
    np.testing.assert_allclose(compiled(smooth).check().x, expected, atol=1e-3)


if __name__ == "__main__":
    main(sys.argv[1])
