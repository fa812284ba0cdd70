"""JAX fixes its devices at start-up, so tests on several devices run in processes of their own."""

import os
import pathlib
import subprocess
import sys


def start(arguments, devices, log):
    """Start Python in the checkout with simulated CPU devices, writing to the open file `log`."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    # The processes talk on loopback, where a proxy would only be in the way.
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=pathlib.Path(__file__).parents[2],
        env=environment,
        stdout=log,
        stderr=subprocess.STDOUT,
    )


def run(commands, devices, folder, seconds=900):
    """Run the commands side by side, and fail with their output unless all succeed in time."""
    log_path = folder / "output.txt"
    with log_path.open("a") as log:
        processes = [start(arguments, devices, log) for arguments in commands]
        try:
            codes = [process.wait(seconds) for process in processes]
        finally:
            for process in processes:
                process.kill()
                process.wait()
    assert not any(codes), log_path.read_text()
