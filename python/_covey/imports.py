"""Steers imports: the Client API is always Covey's, and libraries can be acted on as they load."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
# Where this process's sockets and `launch.json` are, and the first folder of PYTHONPATH. It differs
# from ROOT only in a process of the fork server.
folder = ROOT

# A process that needs the installed NVFlare is started without Covey's own package of that name.
PROVIDES_NVFLARE = os.path.isdir(os.path.join(ROOT, "nvflare"))

_awaited: dict[str, list[Callable[[ModuleType], None]]] = {}
_guards: dict[str, Callable[[], AbstractContextManager[None]]] = {}


def when_imported(name: str, act: Callable[[ModuleType], None]) -> None:
    """Calls `act` once the module has loaded, which it need never do."""
    if name in sys.modules:
        act(sys.modules[name])
    else:
        _awaited.setdefault(name, []).append(act)


def while_importing(name: str, guard: Callable[[], AbstractContextManager[None]]) -> None:
    """Has the module's code run inside the context that `guard` gives."""
    _guards[name] = guard
    _awaited.setdefault(name, [])


def after_loading(spec: ModuleSpec, act: Callable[[ModuleType], None]) -> None:
    """Calls `act` with the module that is made from `spec`, once that has run."""
    if not spec.loader:
        return
    load = spec.loader.exec_module

    def load_and_act(module: ModuleType) -> None:
        # One loader may serve many modules.
        with _guards.get(module.__name__, contextlib.nullcontext)():
            load(module)
        if module.__name__ == spec.name:
            act(module)

    spec.loader.exec_module = load_and_act  # type: ignore[method-assign]


def _run_awaited(module: ModuleType) -> None:
    for act in _awaited.pop(module.__name__, []):
        act(module)


def _watched_spec(name: str) -> ModuleSpec | None:
    acts = _awaited.pop(name)
    try:
        spec = find_spec(name)
    finally:
        # Finding a module is not yet importing it.
        _awaited[name] = acts
    if spec:
        after_loading(spec, _run_awaited)
    return spec


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in _awaited:
            return _watched_spec(name)
        if name.partition(".")[0] != "nvflare" or not PROVIDES_NVFLARE:
            return None
        from _covey import nvflare_modules

        return nvflare_modules.spec_for(name)


def job_folders() -> list[str]:
    """Where the job's own modules are: the script's folder, and the app's `custom/`."""
    entries = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    folders = entries[entries.index(folder) + 1 :][:1] if folder in entries else []
    return [os.path.dirname(os.path.abspath(script)), *folders] if script else folders


def is_job_file(path: str) -> bool:
    return any(os.path.abspath(path).startswith(it + os.sep) for it in job_folders())


def job_modules_mention(word: str) -> bool:
    """Whether the word, in either case, is in the source of a loaded module of the job."""
    for module in list(sys.modules.values()):
        path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if isinstance(path, str) and is_job_file(path):
            with contextlib.suppress(OSError), open(path, "rb") as file:
                if word.encode() in file.read().lower():
                    return True
    return False


def install() -> None:
    sys.meta_path.insert(0, _Finder())
