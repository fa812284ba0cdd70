"""Total variation of a 512×512 photograph, beside scikit-image's Chambolle, at equal objective."""

import functools
import subprocess
import sys

import jax
import numpy as np
import skimage.data
from skimage.restoration import denoise_tv_chambolle

import jadmm
from bench.timing import measure, peak_bytes, table

NOISE, LAM, TOLERANCE = 0.1, 0.1, 1e-4

denoise = functools.partial(jadmm.total_variation, lam=LAM, ndim=2, isotropic=True)


def photograph(seed=0):
    clean = skimage.data.camera() / 255
    return clean + NOISE * np.random.default_rng(seed).standard_normal(clean.shape)


def objective(x, y):
    x = np.asarray(x, np.float64)
    down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return ((x - y) ** 2).sum() / 2 + LAM * np.hypot(down, right).sum()


def lower_bound(y):
    """The dual objective at a feasible point, so the optimum is at least this, whoever found it."""
    with jax.enable_x64():
        p = np.array(denoise(y, rtol=TOLERANCE / 100).dual)
    p[0, -1], p[1, :, -1] = 0, 0
    p /= np.maximum(1, np.hypot(*p) / LAM)
    x = y + np.diff(p[0], axis=0, prepend=0) + np.diff(p[1], axis=1, prepend=0)
    return ((y**2).sum() - (x**2).sum()) / 2


def chambolle(y, steps):
    return denoise_tv_chambolle(y, weight=LAM, eps=0, max_num_iter=steps)


def fewest_steps(excess):
    """The steps that bring `excess` to the tolerance, to within a tenth, by its power law."""
    steps, error = 100, excess(100)
    while error > TOLERANCE and steps < 20_000:
        # The error falls no faster than the square of the steps, so this never overshoots by much.
        steps = int(steps * max(1.1, (error / TOLERANCE) ** 0.5))
        error = excess(steps)
    return steps


def peak_megabytes(dtype):
    """The peak memory of a fresh process that compiles and solves."""
    command = [sys.executable, "-m", "bench.total_variation", "--peak", dtype]
    return float(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def run() -> list[dict]:
    y = photograph()
    bound = lower_bound(y)
    steps = fewest_steps(lambda steps: objective(chambolle(y.astype("f"), steps), y) / bound - 1)
    rows = []
    for dtype in ("float32", "float64"):
        image = y.astype(dtype)
        with jax.enable_x64(dtype == "float64"):
            ours = measure(functools.partial(denoise, image, rtol=TOLERANCE))
        theirs = measure(functools.partial(chambolle, image, steps))
        for solver, timing, x, iterations in (
            ("jadmm", ours, ours.result.x, int(ours.result.iterations)),
            ("scikit-image", theirs, theirs.result, steps),
        ):
            rows.append(
                {
                    "workload": "total_variation",
                    "solver": solver,
                    "dtype": dtype,
                    "seconds": timing.seconds,
                    "compile_seconds": timing.compile_seconds if timing is ours else None,
                    "iterations": iterations,
                    "excess_objective": float(objective(x, y) / bound - 1),
                    "peak_megabytes": peak_megabytes(dtype) if timing is ours else None,
                }
            )
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peak"]:
        with jax.enable_x64(sys.argv[2] == "float64"):
            denoise(photograph().astype(sys.argv[2]), rtol=TOLERANCE).check()
        print(peak_bytes() / 2**20)
    else:
        print(table(run()))
