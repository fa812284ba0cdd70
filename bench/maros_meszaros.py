"""Hard real QPs, one at a time: python -m bench.maros_meszaros --data FOLDER [NAME ...]."""

import argparse
import functools
import pathlib
from collections.abc import Sequence

import jax

import jadmm
from bench.qp_workloads import TOLERANCE, errors, maros_meszaros
from bench.timing import measure, table


def run(data: pathlib.Path | None, names: Sequence[str] = ()) -> list[dict]:
    """One row for each problem in the folder, or for those named."""
    if data is None or not (data / "maros-meszaros").is_dir():
        print("Skipping Maros-Meszaros: pass --data with a folder that holds maros-meszaros/.")
        return []
    folder, rows = data / "maros-meszaros", []
    for path in [folder / f"{name}.mat" for name in names] or sorted(folder.glob("*.mat")):
        problem = maros_meszaros(path)
        with jax.enable_x64():
            solve = functools.partial(jadmm.qp, *problem, atol=TOLERANCE, rtol=0)
            timing = measure(solve, repeats=1)
        solution = timing.result
        error = float(errors(problem, solution.x, solution.dual))
        rows.append(
            {
                "workload": path.stem,
                "solver": "jadmm",
                "dtype": "float64",
                "variables": len(problem.q),
                "rows": len(problem.A),
                "seconds": timing.seconds,
                "compile_seconds": timing.compile_seconds,
                "share": float(error <= TOLERANCE),
                "error": error,
                "status": jadmm.Status(int(solution.status)).name,
                "iterations": int(solution.iterations),
            }
        )
        # Each problem is a program of its own, and a process may hold only so many.
        jax.clear_caches()
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds maros-meszaros/")
    parser.add_argument("names", nargs="*", help="the problems to solve, by default all")
    rows = run(**vars(parser.parse_args()))
    if rows:
        print(table(rows))
        print(f"{sum(row['share'] for row in rows):.0f} of {len(rows)} within {TOLERANCE}")
