"""Serves the module names, the names and the pickles of earlier releases. Today's code never uses it.

Each file in this folder may have any of three tables, and they are merged:

- `MOVED`, from a module to the modules that now hold some of its names. The module itself may be gone.
- `RENAMED`, from "module:name" to today's "module:name".
- `UPGRADES`, from today's "module:class" to a function of the blank object and its pickled state. It edits
  the state, which may be today's, before the class gets it. If it returns a function, that runs afterwards.

The tables hold names as text, so a module is imported only when somebody asks for it.
"""

import functools
import importlib
import pkgutil
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

State = dict[str, Any]

_moved: dict[str, list[str]] = defaultdict(list)
_renamed: dict[str, str] = {}
_served: set[str] = set()
_upgrades: dict[str, list[tuple[str, Callable[[Any, State], Any]]]] = defaultdict(list)


def serve_old_names(package: str) -> None:
    """Make the old names and pickles of `package` work, from the tables in its `compat` folder.

    The package's `__init__` calls this function after its own imports.
    """
    folder = importlib.import_module(f"{package}.compat")
    for file in pkgutil.iter_modules(folder.__path__):
        tables = vars(importlib.import_module(f"{folder.__name__}.{file.name}"))
        for module, homes in tables.get("MOVED", {}).items():
            _moved[module] += homes
        _renamed.update(tables.get("RENAMED", {}))
        for place, upgrade in tables.get("UPGRADES", {}).items():
            module, name = place.split(":")
            _upgrades[module].append((name, upgrade))
    old = {*_moved, *(place.partition(":")[0] for place in _renamed)}
    served = {*old, *(module.rpartition(".")[0] for module in old), *_upgrades} - _served
    _served.update(served)
    for name in served & sys.modules.keys():
        _serve(sys.modules[name])
    sys.meta_path.insert(0, _Finder(served))


class _Finder:
    """An import hook that adds old names to a module, and makes an empty module for one that is gone."""

    def __init__(self, served: set[str]) -> None:
        self._served = served

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in self._served:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # Git leaves a moved folder behind, if it has bytecode.
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        run = spec.loader.exec_module
        spec.loader.exec_module = lambda module: self.exec_module(module, run)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """Return None, so that Python creates an ordinary module."""

    def exec_module(self, module: ModuleType, run: Callable[[ModuleType], None] | None = None) -> None:
        if run:
            run(module)
        _serve(module)


def _serve(module: ModuleType) -> None:
    vars(module)["__getattr__"] = functools.partial(_old_name, module)
    for name, upgrade in _upgrades.get(module.__name__, ()):
        _upgrade_pickles(getattr(module, name), upgrade)


def _old_name(module: ModuleType, name: str) -> Any:
    """Find a name that has moved or been renamed. This is the `__getattr__` of each served module."""
    if f"{module.__name__}.{name}" in _served:
        return importlib.import_module(f"{module.__name__}.{name}")
    homes = [module.__name__]
    for home in homes:  # The list grows, since a name may have moved twice.
        homes += [further for further in _moved.get(home, ()) if further not in homes]
    if name == "__all__":
        names = [each for home in homes for each in vars(importlib.import_module(home))]
        names += [place.partition(":")[2] for place in _renamed if place.partition(":")[0] in homes]
        return [each for each in names if not each.startswith("_")]
    for home in () if name.startswith("__") else homes:
        if f"{home}:{name}" in _renamed:
            return pkgutil.resolve_name(_renamed[f"{home}:{name}"])
        if name in (found := vars(importlib.import_module(home))):
            return found[name]
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _upgrade_pickles(kind: Any, upgrade: Callable[[Any, State], Any]) -> None:
    """Give the class `kind` a `__setstate__` that first passes the state through `upgrade`."""
    own = vars(kind).get("__setstate__")

    def set_state(self: Any, state: State) -> None:
        state = dict(state)  # `copy.copy` passes the original's own dict, which must not change.
        finish = upgrade(self, state)
        if own:
            own(self, state)
        else:
            getattr(super(kind, self), "__setstate__", vars(self).update)(state)
        if finish:
            finish()

    kind.__setstate__ = set_state
