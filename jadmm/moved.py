"""The old paths of modules that have moved, which pickles and released programs still name."""

import importlib
import sys
import types

#: For each old module, the modules that now hold what it held.
_MOVED = {
    "jadmm.problems._split.problem": ("jadmm.methods.relaxed",),
}
_BASE = "anderson blocks constraint dual keywords method momentum separation solve update wrapper"
_MOVED |= {f"jadmm.methods.{name}": (f"jadmm.method_base.{name}",) for name in _BASE.split()}


def register() -> None:
    """Make each old path importable."""
    for old, homes in _MOVED.items():
        module = types.ModuleType(old)
        for home in homes:
            names = vars(importlib.import_module(home))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        sys.modules.setdefault(old, module)
        parent, _, name = old.rpartition(".")
        if parent in sys.modules:
            vars(sys.modules[parent]).setdefault(name, module)
