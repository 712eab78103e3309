"""Keeps exports, each with a record of everything that went into it.

An entry is found by what is known before the model's code runs. It is valid while the files and
the environment variables that the code then read are unchanged. Nothing here imports PyTorch.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import hashlib
import json
import os
import sys
from collections.abc import Iterator
from importlib.util import source_from_cache
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import is_installed

_FORMAT = 1
_MOST_BYTES = 4 * 2**30
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/")


def _digest(text: str | None) -> str:
    return hashlib.sha256(json.dumps(text).encode()).hexdigest()


def _mark(path: str) -> str | None:
    """Stands for a file's content. Installed packages are too large to read at every run."""
    try:
        if is_installed(path) and os.path.basename(path) != "version.py":
            status = os.stat(path)
            return f"{status.st_size}@{status.st_mtime_ns}"
        content = hashlib.sha256()
        with open(path, "rb") as file:
            while chunk := file.read(2**20):
                content.update(chunk)
        return content.hexdigest()
    except OSError:
        return None


class Reads:
    """Records what the process reads from now on."""

    def __init__(self) -> None:
        self._files: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._variables: dict[str, str] = {}
        self._recording = True
        sys.addaudithook(self._on_event)
        self._follow_environment()

    def _add(self, file: Any) -> None:
        path = os.path.abspath(os.fsdecode(file))
        if path in self._files or path in self._written or not os.path.isfile(path):
            return
        if not is_installed(path) and not path.startswith(_SYSTEM_FOLDERS):
            # Marking opens the file too. It is done now, since the user may edit it meanwhile.
            self._files[path] = None
            self._files[path] = _mark(path)

    def _on_event(self, event: str, args: tuple[Any, ...]) -> None:
        if event != "open" or not self._recording or isinstance(args[0], int):
            return
        if args[2] & (os.O_WRONLY | os.O_RDWR):
            self._written.add(os.path.abspath(os.fsdecode(args[0])))
        elif os.fsdecode(args[0]).endswith(".pyc"):
            with contextlib.suppress(ValueError):
                self._add(source_from_cache(os.fsdecode(args[0])))
        else:
            self._add(args[0])

    def _follow_environment(self) -> None:
        kind = type(os.environ)
        get = kind.__getitem__

        def get_and_record(environment: Any, name: Any) -> Any:
            frame = sys._getframe(1)
            while frame.f_back and frame.f_globals.get("__name__") in ("os", "collections.abc"):
                frame = frame.f_back
            if isinstance(name, str) and not is_installed(frame.f_code.co_filename):
                self._variables.setdefault(name, _digest(self._environment.get(name)))
            return get(environment, name)

        self._environment = dict(os.environ)
        kind.__getitem__ = get_and_record  # type: ignore[method-assign]

    def follow_safetensors(self, module: ModuleType) -> None:
        """That library opens files without Python's knowledge."""
        safe_open = module.safe_open

        @functools.wraps(safe_open, updated=())
        def open_and_record(filename: Any, *args: Any, **kwargs: Any) -> Any:
            self._add(filename)
            return safe_open(filename, *args, **kwargs)

        module.safe_open = open_and_record  # type: ignore[attr-defined]

    def finish(self) -> dict[str, Any]:
        """An installed package counts by its top module, and PyTorch by its version too."""
        self._recording = False
        for name, module in list(sys.modules.items()):
            path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
            if not isinstance(path, str) or not os.path.isabs(path) or path in self._files:
                continue
            is_top = ("." not in name or name == "torch.version") and "-packages" in path
            if is_top or not is_installed(path):
                self._files[path] = _mark(path)
        # A library may have read a temporary file.
        files = {path: mark for path, mark in self._files.items() if os.path.exists(path)}
        return {"files": files, "variables": self._variables}


class Entry:
    """The place of one export in the cache."""

    def __init__(self, folder: Path, request: object) -> None:
        # The first folder of the path is Covey's own, which has a new name each time.
        interpreter = [sys.executable, sys.version, [it for it in sys.path if _lasts(it)]]
        exporter = [path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
        name = _digest(json.dumps([_FORMAT, request, interpreter, exporter], sort_keys=True))[:32]
        self.model = folder / f"{name}.onnx"
        self._record = folder / f"{name}.json"

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """The runs of a sweep wait for one of them to export."""
        with self.model.with_suffix(".lock").open("w") as file:
            with contextlib.suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def is_valid(self) -> bool:
        try:
            record = json.loads(self._record.read_text("utf-8"))
            valid: bool = (
                all(_digest(os.environ.get(k)) == v for k, v in record["variables"].items())
                and all(_mark(path) == mark for path, mark in record["files"].items())
                and _mark(str(self.model)) == record["model"]
            )
            os.utime(self.model)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return False
        return valid

    def sources(self) -> list[str]:
        """The user's files that the export was made from."""
        files = json.loads(self._record.read_text("utf-8"))["files"]
        return sorted(path for path in files if not is_installed(path))

    def store(self, model: bytes, reads: dict[str, Any]) -> None:
        draft = self.model.with_suffix(".partial")
        draft.write_bytes(model)
        draft.replace(self.model)
        self._record.write_text(json.dumps({**reads, "model": _mark(str(self.model))}), "utf-8")
        with contextlib.suppress(OSError):
            self._evict()

    def _evict(self) -> None:
        """Removes the exports that were used longest ago."""
        total = 0
        for model in sorted(self.model.parent.glob("*.onnx"), key=lambda it: -it.stat().st_mtime):
            total += model.stat().st_size
            if total > _MOST_BYTES and model != self.model:
                for suffix in (".json", ".onnx", ".lock"):
                    model.with_suffix(suffix).unlink(missing_ok=True)


def _lasts(folder: str) -> bool:
    return Path(folder) != Path(__file__).parents[2]
