"""A process that has imported some libraries, and forks the commands that need them."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import os
import socket
import sys
import weakref
from typing import NoReturn

from _covey import reaper
from _covey.fork_server import command
from _covey.fork_server.later_imports import LaterImports
from _covey.fork_server.libraries import modules_in
from _covey.fork_server.preload import Unsafe, preload
from _covey.fork_server.request import Request
from _covey.fork_server.scan import Imports, Step

_SAFE = "."
_HUGE_PAGE = 2**21
# The change takes as long as some ten forks, so a short run goes without.
_FORKS_BEFORE_HUGE_PAGES = 4
_MADV_COLLAPSE = 25
_advise = ctypes.CDLL(None).madvise
_advise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)


def _is_loaded(step: Step) -> bool:
    module = sys.modules.get(step.module)
    return module is not None and all(name in vars(module) for name in step.names)


def _import_in_fork(step: Step) -> str | None:
    """An import cannot be undone, so a fork makes it. If it was safe, the fork takes over.

    Gives None in that fork, and otherwise the reason in this process.
    """
    reader, writer = os.pipe()
    if os.fork() == 0:
        os.close(reader)
        verdict = "cannot be checked"
        try:
            preload(step)
            verdict = _SAFE
        except Unsafe as reason:
            verdict = str(reason)
        finally:
            os.write(writer, verdict.encode(errors="replace"))
            if verdict != _SAFE:
                reaper.end_dependants()
                os._exit(0)
        os.close(writer)
        return None
    os.close(writer)
    verdict = os.read(reader, 4096).decode(errors="replace")
    os.close(reader)
    if verdict == _SAFE:
        os._exit(0)
    return verdict or "ends the process"


def _use_huge_pages() -> None:
    """A fork copies an entry for each page of memory. With PyTorch this makes it 3 times faster."""
    with open("/proc/self/maps") as maps:
        regions = [line.split() for line in maps]
    for span, access, _, _, inode, *_ in regions:
        start, end = (int(address, 16) for address in span.split("-"))
        # A kernel before 6.1 refuses the call, and nothing changes.
        if access == "rw-p" and inode == "0" and end - start >= _HUGE_PAGE:
            _advise(start, end - start, _MADV_COLLAPSE)


def _spare_operators() -> None:
    """PyTorch unregisters its operators at exit. In a fork, that copies much of its memory."""
    for finalizer, info in vars(weakref.finalize)["_registry"].items():
        if getattr(info.func, "__module__", None) == "torch.library":
            finalizer.atexit = False


class _Template:
    def __init__(self, imports: Imports) -> None:
        self._env = dict(os.environ)
        self._further = imports.further
        self._notes = [imports.note] if imports.note else []
        self._refused: set[str] = set()
        self._later = LaterImports()
        # The top-level names that the imports have looked for. It is unset after each import.
        self._needed: set[str] | None = None
        self._forks = 0
        for step in imports.steps:
            # Later imports may depend on what this one does, so they must not come before it.
            if not self._load(step) and not step.late:
                self._further = None
                break

    def _load(self, step: Step) -> bool:
        if _is_loaded(step):
            return True
        if any(f"{step.module}.".startswith(f"{refused}.") for refused in self._refused):
            return False
        if reason := _import_in_fork(step):
            self._refused.add(step.module)
            self._notes.append(f"the import of {step.module} {reason}")
            return False
        self._needed = None
        return True

    def handle(self, request: Request) -> None:
        if not request.folder:
            return
        for module, changed in self._later.take():
            if self._further:
                uncertain = self._further.uncertain | changed
                self._load(self._further._replace(module=module, uncertain=uncertain))
        if self._needed is None:
            self._needed = {it.partition(".")[0] for it in (*sys.modules, *self._later.searched)}
            self._forks = 0
            _spare_operators()
        self._forks += 1
        if self._forks == _FORKS_BEFORE_HUGE_PAGES:
            _use_huge_pages()
        if hidden := self._needed.intersection(modules_in(request.job_folders)) - {"__main__"}:
            request.decline(f"the job has its own module {min(hidden)}")
        else:
            command.fork(request, self._env, self._later, self._notes)


def serve(imports: Imports, inbox: socket.socket) -> NoReturn:
    """Leaves only in a command's process, by raising `command.Forked`."""
    try:
        # What the imports make is nearly all kept, so collecting would only take time.
        gc.disable()
        template = _Template(imports)
        while request := Request.take(inbox):
            reaper.reap()
            with request.connection, contextlib.suppress(OSError):
                template.handle(request)
    except Exception:
        # Covey starts ordinary processes once the socket has closed.
        os._exit(1)
    os._exit(0)
