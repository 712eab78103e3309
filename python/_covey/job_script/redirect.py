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
from typing import Any

# The functions of `os` that read or create. None that deletes or renames is redirected.
_OS_FUNCTIONS = ("access", "chdir", "listdir", "lstat", "mkdir", "open", "scandir", "stat")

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
    """A function whose first argument is a path. As a class attribute, it is given no `self`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        target = _target(args[0]) if args and kwargs.get("dir_fd") is None else None
        return self._function(*((target, *args[1:]) if target else args), **kwargs)

    def __reduce__(self) -> str:
        return self._function.__name__


def install() -> None:
    builtins.open = io.open = _Redirected(io.open)
    for name in _OS_FUNCTIONS:
        function = getattr(os, name)
        setattr(os, name, redirected := _Redirected(function))
        for supporting in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
            if function in supporting:
                supporting.add(redirected)

    remove = shutil.rmtree

    @functools.wraps(remove)
    def rmtree(path: Any, *args: Any, **kwargs: Any) -> None:
        # A script that clears its own workspace must not clear the folder that -w named.
        if not _target(path):
            remove(path, *args, **kwargs)

    shutil.rmtree = rmtree  # type: ignore[assignment]
