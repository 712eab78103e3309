"""With -w, makes the workspace that a script named lead to the one that Covey used.

Paths are changed in this process alone. A link on disk would have to displace earlier results, and
two runs of one script with different -w would compete for it.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import io
import os
import shutil
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Functions of `os`, by how many of their first arguments are paths.
_PATH_COUNTS = {
    **dict.fromkeys(("access", "chdir", "listdir", "lstat", "readlink", "scandir", "stat"), 1),
    **dict.fromkeys(("chmod", "mkdir", "open", "utime", "getxattr", "listxattr", "setxattr"), 1),
    **dict.fromkeys(("link", "rename", "replace"), 2),
}
# A script that clears its own workspace must not clear the folder that -w named.
_DELETING = ((os, "remove"), (os, "rmdir"), (os, "unlink"), (shutil, "rmtree"))

_access = os.access
_workspaces: dict[str, str] = {}


def add(named: str, used: str) -> None:
    if named != used:
        _workspaces[named] = used


def _is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip(os.sep) + os.sep)


def _target(path: Any) -> str | None:
    """Where a path leads, if it is in a workspace that was overridden."""
    if not _workspaces or not isinstance(path, (str, os.PathLike)):
        return None
    with contextlib.suppress(OSError):
        full = os.path.abspath(os.fsdecode(path))
        for named in sorted(_workspaces, key=len, reverse=True):
            used = _workspaces[named]
            if not _is_within(full, named) or (_is_within(used, named) and _is_within(full, used)):
                continue
            if full == named:
                return None if _is_within(os.getcwd(), named) else used
            rest = os.path.relpath(full, named)
            # What else the script keeps in its own folder stays there.
            is_result = _access(os.path.join(used, rest.split(os.sep)[0]), os.F_OK)
            if is_result or not _access(named, os.F_OK):
                return os.path.join(used, rest)
    return None


class _Redirected:
    """A function of paths. Unlike a Python function, it is given no `self` as a class attribute."""

    def __init__(self, function: Callable[..., Any], paths: int, deletes: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._paths, self._deletes = function, paths, deletes

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        relative = any(kwargs[key] is not None for key in kwargs if key.endswith("dir_fd"))
        targets = [] if relative else [_target(path) for path in args[: self._paths]]
        if self._deletes and any(targets):
            return None
        paths = [target or args[i] for i, target in enumerate(targets)]
        return self._function(*paths, *args[len(paths) :], **kwargs)

    def __reduce__(self) -> str:
        return self._function.__name__


def _replace(module: ModuleType, name: str, paths: int = 1, deletes: bool = False) -> None:
    if not (function := getattr(module, name, None)):
        return
    setattr(module, name, redirected := _Redirected(function, paths, deletes))
    for supporting in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
        if function in supporting:
            supporting.add(redirected)


def install() -> None:
    _replace(io, "open")
    builtins.open = io.open
    for name, paths in _PATH_COUNTS.items():
        _replace(os, name, paths)
    for module, name in _DELETING:
        _replace(module, name, deletes=True)
