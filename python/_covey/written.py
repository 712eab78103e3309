"""Adds the files that this process writes in a workspace to Covey's list of the run's own files.

The next run deletes the files on that list, unless someone has changed them. It cannot tell whose
the others are, and moves them aside. See lib/formats/written_files.ts.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import json
import os
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from _covey.imports import when_imported

# The workspace's real path, and its path as Covey gave it.
_workspace = _given = ""
# The files that this process has made, and those of them that it has opened since `record`.
_made: set[str] = set()
_changed: set[str] = set()


def _list_of(workspace: str) -> str:
    return os.path.join(workspace, ".covey", "written.jsonl")


def _inside(path: Any) -> str | None:
    if not isinstance(path, (str, bytes, os.PathLike)):
        return None
    try:
        full = os.path.abspath(os.fsdecode(path))
    except OSError:
        return None  # The working directory has been removed.
    # Covey may name the workspace through a link, and the working directory never does.
    if full.startswith(_given + os.sep):
        full = _workspace + full[len(_given) :]
    is_inside = full.startswith(_workspace + os.sep)
    return full if is_inside and full != _list_of(_workspace) else None


def _note(path: str | None, replaces: bool) -> None:
    """A file that is only added to or edited stays whose it was."""
    if path and (replaces or path in _made or not os.path.lexists(path)):
        _made.add(path)
        _changed.add(path)


def _audit(event: str, args: tuple[Any, ...]) -> None:
    # `os.open` has no mode, and its path may start from a folder that this event does not name.
    if event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR):
        if args[1] is not None or os.path.isabs(str(args[0])):
            _note(_inside(args[0]), bool(args[2] & os.O_TRUNC))
    elif event == "os.rename" and _inside(args[0]) in _made and args[2:] == (-1, -1):
        _note(_inside(args[1]), True)


def _follow_torch(torch: ModuleType) -> None:
    """`torch.save` opens its file in native code, which raises no audit event."""
    save: Callable[..., Any] = torch.save

    @functools.wraps(save)
    def followed(obj: Any, f: Any, *args: Any, **kwargs: Any) -> Any:
        _note(_inside(f), True)
        return save(obj, f, *args, **kwargs)

    vars(torch)["save"] = followed


def follow(workspace: str) -> None:
    """Begins to note what is written below `workspace`, if a run is going on there."""
    global _workspace, _given
    if _workspace or not os.path.exists(_list_of(workspace)):
        return
    _workspace, _given = os.path.realpath(workspace), workspace
    sys.addaudithook(_audit)
    when_imported("torch", _follow_torch)
    atexit.register(record)


def record() -> None:
    """Lists the files as they are now. Call it when the user's code has finished a task."""
    lines = []
    while _changed:
        path = _changed.pop()
        with contextlib.suppress(OSError):
            info = os.lstat(path)
            name = os.path.relpath(path, _workspace).replace(os.sep, "/")
            stamp = f"{info.st_size}@{info.st_mtime_ns // 1_000_000}"
            lines.append(f"{json.dumps([name, stamp])}\n")
    if lines:
        # It is never made here, since its first line is Covey's, and the run may be over.
        with contextlib.suppress(OSError):
            descriptor = os.open(_list_of(_workspace), os.O_WRONLY | os.O_APPEND)
            with open(descriptor, "wb", buffering=0) as file:
                file.write("".join(lines).encode())
