"""Pictures of the results."""

from matplotlib.figure import Figure


def _lines(axes, rows, x, y):
    series = {}
    for row in rows:
        name = row["solver"].rstrip("0123456789e-. ")
        series.setdefault(name, []).append((x(row), y(row)))
    for name, points in series.items():
        axes.loglog(*zip(*sorted(points), strict=True), "o-", label=name)
    axes.legend()


def _batch(axes, rows):
    _lines(axes, rows, lambda row: row["instances"], lambda row: row["per_second"])
    axes.set(xlabel="batch size", ylabel="instances per second", title="patches, float32")


def _accuracy(axes, rows):
    _lines(axes, rows, lambda row: max(row["gap_p99"], 1e-16), lambda row: 1e6 / row["per_second"])
    axes.set(
        xlabel="relative gap, 99th percentile", ylabel="µs per instance", title="wide, float64"
    )
    axes.invert_xaxis()


def _share(axes, rows):
    axes.bar([row["workload"] for row in rows], [100 * row["share"] for row in rows])
    rate = rows[0]["device_gflops"]
    axes.set(ylabel=f"% of {rate:.0f} GFLOP/s", title="Steps' flops against a large matrix product")


def _width(axes, rows):
    axes.bar([row["solver"].split()[1] for row in rows], [row["per_second"] for row in rows])
    axes.set(xlabel="pool width", ylabel="instances per second", title="wide, float32")


_PLOTS = {"batch": _batch, "accuracy": _accuracy, "share": _share, "width": _width}


def save(section, rows, folder, hardware):
    """Write the section's plot, if it has one."""
    if section in _PLOTS and rows:
        figure = Figure(figsize=(6, 4), layout="constrained")
        _PLOTS[section](figure.subplots(), rows)
        figure.suptitle(hardware, fontsize="small")
        figure.savefig(folder / f"{section}.png", dpi=120)
