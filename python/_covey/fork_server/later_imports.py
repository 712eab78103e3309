"""Lets a template learn the imports that no scan finds, such as libraries' lazy ones."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from types import FrameType

from _covey.fork_server.libraries import file_of, is_library
from _covey.imports import ROOT


def _in_import_of_library(frame: FrameType | None) -> bool:
    while frame:
        # Covey's own programs are no libraries here.
        if frame.f_code.co_name == "<module>" and frame.f_globals.get("__name__") != "__main__":
            return is_library(frame.f_code.co_filename)
        frame = frame.f_back
    return False


class LaterImports:
    """A finder that finds nothing, and notes what is searched for."""

    def __init__(self) -> None:
        # In the template: every name, whether or not it was found.
        self.searched: set[str] = set()
        self._file = os.path.join(ROOT, f"imports-{os.getpid()}.jsonl")
        self._taken = 0
        # In a command: its variables at the start, and for each import those that had changed.
        self._env: dict[str, str] | None = None
        self._imports: dict[str, list[tuple[str, str | None]]] = {}
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if self._env is None:
            self.searched.add(name)
        elif not _in_import_of_library(sys._getframe()):
            now = dict(os.environ)
            changed = (it for it in {*self._env, *now} if self._env.get(it) != now.get(it))
            self._imports.setdefault(name, [(it, now.get(it)) for it in changed])

    def begin_command(self) -> None:
        self._env = dict(os.environ)

    def report(self) -> None:
        """Tells the template which libraries this command has imported."""
        made = [it for it in self._imports.items() if is_library(file_of(it[0]))]
        if made:
            with contextlib.suppress(OSError), open(self._file, "ab", buffering=0) as file:
                file.write(f"{json.dumps(made)}\n".encode())

    def take(self) -> Iterator[tuple[str, frozenset[tuple[str, str | None]]]]:
        """Each module that was reported since the last call, and the variables changed by then."""
        with contextlib.suppress(FileNotFoundError):
            with open(self._file, "rb") as file:
                file.seek(self._taken)
                lines = [line for line in file if line.endswith(b"\n")]
            self._taken += sum(map(len, lines))
            for line in lines:
                for module, changed in json.loads(line):
                    yield module, frozenset(map(tuple, changed))
