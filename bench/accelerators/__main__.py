"""Compile for an A100 or a TPU v5e without one, and count what the program would do there."""

import argparse
import os

# These must be set before JAX loads. Without the first, libtpu looks for a cloud metadata server.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
    TPU_LOG_DIR="disabled",
    JAX_PLATFORMS="cpu",
)

import jax
import numpy as np

import jadmm
from bench.accelerators import compilers, count
from bench.accelerators.cases import CASES, GROUPS, TINY
from bench.timing import table


def measure(name, device, options):
    solve, args = CASES[name](options.instances)
    args, row = [np.asarray(arg, options.dtype) for arg in args], {"case": name}
    with jadmm.tuning(platform=options.platform):
        if options.only != "count":
            row |= compilers.compile_for(device, options.platform, solve, args)
        if options.only != "compile" and name not in TINY:
            solution, counts = count.count(solve, *args)
            row |= {"converged": float(np.mean(solution.converged)), "waits": counts["waits"]}
            row |= {key: float(counts[key]) for key in count.CYCLES}
            row["modelled TPU cycles"] = count.modelled_cycles(counts)
    jax.clear_caches()
    return row


def main():
    parser = argparse.ArgumentParser("python -m bench.accelerators", description=__doc__)
    parser.add_argument("platform", choices=["cuda", "tpu"])
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join([*GROUPS, *CASES])}")
    parser.add_argument("--only", choices=["compile", "count"], help="counting needs no compiler")
    parser.add_argument("--instances", type=int, help="the size of each workload's batch")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    chosen = options.cases or ["workloads", "gradients"]
    names = [name for given in chosen for name in GROUPS.get(given, [given])]
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"there is no case {', '.join(unknown)}. See --help for the list.")
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    device = None if options.only == "count" else compilers.absent_device(options.platform)
    print(
        f"For {options.platform} in {options.dtype}, with JAX {jax.__version__}. No device ran it."
    )
    rows = []
    try:
        for name in names:
            print(f"{name}...", flush=True)
            rows.append(measure(name, device, options))
    finally:
        if rows:
            print(table(rows))


if __name__ == "__main__":
    main()
