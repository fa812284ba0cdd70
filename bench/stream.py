"""Stream patches from a memory map: the peak memory, and the rate against a call in memory."""

import argparse
import concurrent.futures
import multiprocessing
import pathlib
import tempfile
import time

import jax
import numpy as np

import jadmm
from bench.lasso_workloads import TOLERANCE, Lasso, patches, relative_gap
from bench.timing import measure, peak_bytes, table

CHUNK = 8192
# This many answers of each chunk are kept and judged, since all would not fit the memory allowed.
JUDGED = 64


def run(count=1_000_000) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "patches.npy"
        A, _, lam = patches(1).astype(np.float32)
        stored = np.lib.format.open_memmap(path, "w+", np.float32, (count, len(A)))
        for start in range(0, count, 8 * CHUNK):
            part = stored[start : start + 8 * CHUNK]
            part[:] = patches(len(part), seed=start).b
        stored.flush()
        # A process's peak memory covers its whole life, so the measurement needs a new one.
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as worker:
            return [worker.submit(_measure, path, A, lam).result()]


def _measure(path, A, lam):
    b = np.load(path, mmap_mode="r")
    b.max()  # With the whole file resident from the start, its size can be taken off the peak.

    def solve(b):
        return jadmm.lasso(A, b, lam, rtol=TOLERANCE["float32"])

    list(jadmm.stream(solve, b[:CHUNK], chunk_size=CHUNK, progress=False))
    judged, converged = [], 0
    start = time.perf_counter()
    for solution in jadmm.stream(solve, b, chunk_size=CHUNK):
        judged.append(np.asarray(solution.x)[:JUDGED].copy())
        converged += np.count_nonzero(np.asarray(solution.status) == jadmm.Status.CONVERGED)
    rate = len(b) / (time.perf_counter() - start)
    peak = peak_bytes() - b.nbytes

    gaps = relative_gap(
        Lasso(A, b[np.arange(len(b)) % CHUNK < JUDGED], lam), np.concatenate(judged)
    )
    batch = jax.device_put(np.array(b[:CHUNK]))
    in_memory = len(batch) / measure(lambda: solve(batch)).seconds
    return {
        "instances": len(b),
        "chunk_size": CHUNK,
        "file_mb": b.nbytes / 1e6,
        "peak_mb_apart_from_file": peak / 1e6,
        "streamed_per_second": rate,
        "in_memory_per_second": in_memory,
        "share_of_in_memory_rate": rate / in_memory,
        "converged": float(converged / len(b)),
        "sample_within_tolerance": float(np.mean(gaps <= TOLERANCE["float32"])),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000, help="the number of patches")
    print(table(run(parser.parse_args().count)))
