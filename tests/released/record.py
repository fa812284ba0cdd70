"""Record a release's names and pickles: ``PYTHONPATH=<the release> python record.py``.

The files in stored/ were written by 0.1.0 (commit bc8db23), and must never be written again.
"""

import enum
import importlib
import inspect
import json
import pathlib
import pickle

STORED = pathlib.Path(__file__).parent / "stored"
PUBLIC = ["jadmm", "jadmm.prox", "jadmm.methods", "jadmm.scale", "jadmm.interop.sklearn"]
OTHERS = ["jadmm.loop", "jadmm.implicit", "jadmm.problems.lasso", "jadmm.problems.qp"]
NAMED = ["jadmm.interop.cvxpy:JADMM", "jadmm.methods.solve:solve", "jadmm.solution:History"]


def find(name):
    module, path = name.split(":")
    value = importlib.import_module(module)
    for part in path.split("."):
        value = getattr(value, part)
    return value


def arguments(value):
    """Each argument as it would be written, with ``*`` before one that must be named."""
    if isinstance(value, enum.EnumType):  # Its signature is Python's own, and changes with it.
        return []
    if not inspect.isfunction(getattr(value, "__init__", None)) and not inspect.isfunction(value):
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(value).parameters.values()
    ]


def names():
    for module in PUBLIC + OTHERS:
        yield from (f"{module}:{name}" for name in importlib.import_module(module).__all__)
    yield from NAMED
    for owner in ("jadmm:Solution", "jadmm.methods:Method", "jadmm.prox:Function"):
        yield from (f"{owner}.{name}" for name in vars(find(owner)) if name[0] != "_")


if __name__ == "__main__":
    import jax
    import programs

    from jadmm.interop.sklearn import Lasso

    jax.config.update("jax_enable_x64", True)
    lines = [f"{json.dumps(name)}: {json.dumps(arguments(find(name)))}" for name in names()]
    (STORED / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, call in programs.CALLS.items():
        solution = jax.device_get(call(max_iter=2000).check())
        fields = {key: jax.tree.leaves(value) for key, value in vars(solution).items()}
        state = {key: jax.tree.leaves(value) for key, value in solution.state._asdict().items()}
        (STORED / f"{name}.pickle").write_bytes(pickle.dumps((solution, fields, state)))
    model = Lasso(0.1, warm_start=True).fit(programs.A, programs.b)
    (STORED / "estimator.pickle").write_bytes(pickle.dumps((model, model.predict(programs.A))))
