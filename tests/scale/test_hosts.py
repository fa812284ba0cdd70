"""Two `jax.distributed` processes on loopback. Each runs this file as a script."""

import pathlib
import re
import socket
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jadmm
from tests.reference import assert_close, lasso_gap, planted
from tests.scale import processes

A, B, LAM_MAX = planted(1, 8, 5, 8)
LAM = float(0.2 * LAM_MAX)


def answer_and_gradient(batch, b):
    def loss(A, b):
        x = batch(lambda b: jadmm.lasso(A, b, LAM).x)(b)
        return jnp.sum(jnp.sin(x)), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(A, b)
    return {"x": x, "gradient": gradient}


def host(address, rank, path):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        2,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    # Every host has the whole batch, whose size does not divide.
    results = answer_and_gradient(jadmm.shard, B[:7])
    # Each host has only its own half.
    layout = NamedSharding(Mesh(jax.devices(), "i"), PartitionSpec("i"))
    halves = jax.make_array_from_process_local_data(layout, B[4 * rank : 4 * rank + 4])
    results["halves"] = jadmm.shard(lambda b: jadmm.lasso(A, b, LAM))(halves).x
    assert not results["halves"].is_fully_addressable
    results["plain"] = jadmm.shard(jnp.sum)(B)
    np.savez(path, **process_allgather(results, tiled=True))
    jax.distributed.shutdown()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
def test_the_manuals_script_for_many_hosts_runs(tmp_path):
    page = (pathlib.Path(__file__).parents[2] / "docs/scaling.md").read_text(encoding="utf-8")
    (script,) = re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)
    address = free_address()
    setting = (
        f"import functools, os, jax, jadmm; os.chdir({str(tmp_path)!r})\n"
        "jax.distributed.initialize = functools.partial(jax.distributed.initialize, "
        f"coordinator_bind_address={address!r}, cluster_detection_method='deactivate')\n"
    )
    for name, array in {"A": A, "b-0": B[:4], "b-1": B[4:]}.items():
        np.save(tmp_path / name, array)
    commands = [["-c", setting + script, address, "2", str(rank)] for rank in range(2)]
    processes.run(commands, 2, tmp_path, seconds=300)
    x = np.concatenate([np.load(tmp_path / f"x-{first}.npy") for first in (0, 2, 4, 6)])
    assert lasso_gap(A, B, 0.1, x).max() < 1e-3


@pytest.mark.slow
def test_two_processes_give_the_answers_and_gradient_of_vmap(tmp_path):
    address = free_address()
    paths = [tmp_path / f"{rank}.npz" for rank in range(2)]
    commands = [
        ["-m", "tests.scale.test_hosts", address, str(rank), str(path)]
        for rank, path in enumerate(paths)
    ]
    processes.run(commands, 2, tmp_path, seconds=300)
    expected = answer_and_gradient(jax.vmap, B[:7]) | {"plain": B.sum(1)}
    for path in paths:
        with np.load(path) as results:
            assert_close({name: results[name] for name in expected}, expected, 1e-8)
            assert lasso_gap(A, B, LAM, results["halves"]).max() < 2e-8


if __name__ == "__main__":
    host(sys.argv[1], int(sys.argv[2]), sys.argv[3])
