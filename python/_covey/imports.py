"""Steers imports: `nvflare` is always Covey's, and libraries can be acted on as they load."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from types import ModuleType

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))

# A process that needs the installed NVFlare is started without Covey's own package of that name.
_PROVIDES_NVFLARE = os.path.isdir(os.path.join(ROOT, "nvflare"))

_awaited: dict[str, Callable[[ModuleType], None]] = {}


def when_imported(name: str, act: Callable[[ModuleType], None]) -> None:
    """Calls `act` once the module has loaded, which it need never do."""
    if name in sys.modules:
        act(sys.modules[name])
    else:
        _awaited[name] = act


def _watched_spec(name: str) -> ModuleSpec | None:
    act = _awaited.pop(name)
    try:
        spec = find_spec(name)
    finally:
        # Finding a module is not yet importing it.
        _awaited[name] = act
    if not spec or not spec.loader:
        return spec
    load = spec.loader.exec_module

    def load_and_act(module: ModuleType) -> None:
        load(module)
        if module.__name__ == name and name in _awaited:
            _awaited.pop(name)(module)

    spec.loader.exec_module = load_and_act  # type: ignore[method-assign]
    return spec


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in _awaited:
            return _watched_spec(name)
        if name.partition(".")[0] != "nvflare" or not _PROVIDES_NVFLARE:
            return None
        spec = PathFinder.find_spec(name, path or [ROOT])
        if spec:
            return spec
        raise ModuleNotFoundError(
            f"Covey provides NVFlare's Client API, which has no module '{name}'. "
            "docs/python.md lists what a script can import.",
            name=name,
        )


def install() -> None:
    sys.meta_path.insert(0, _Finder())
