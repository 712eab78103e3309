"""Ends a command's process as Python would, but leaves the template's libraries as they are.

To take PyTorch apart costs several times as much as the rest of a small task.
"""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import gc
import io
import itertools
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn

from _covey.fork_server.libraries import file_of, is_own
from _covey.imports import ROOT
from _covey.reaper import SIGNALLED

# A file that writes through another must be closed before it. Others, such as gzip's, come second.
_CLOSING_ORDER: dict[type, int] = {
    io.TextIOWrapper: 0,
    io.BufferedWriter: 2,
    io.BufferedRandom: 2,
    io.FileIO: 3,
}


def _status_of(run: Callable[[], None]) -> int:
    try:
        run()
    except SystemExit as exit:
        if exit.code is None or isinstance(exit.code, int):
            return (exit.code or 0) & 0xFF
        print(exit.code, file=sys.stderr)
        return 1
    except BaseException as error:
        trace = error.__traceback__
        while trace and trace.tb_frame.f_code.co_filename.startswith(ROOT):
            trace = trace.tb_next
        # Covey's own hook may decide that the script has ended well.
        if (status := _status_of_hook(error.with_traceback(trace))) is not None:
            return status
        return SIGNALLED + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _status_of_hook(error: BaseException) -> int | None:
    try:
        sys.excepthook(type(error), error, error.__traceback__)
    except SystemExit as exit:
        return exit.code if isinstance(exit.code, int) else int(exit.code is not None)
    except BaseException:
        sys.__excepthook__(type(error), error, error.__traceback__)
    return None


def _finalize_objects() -> None:
    """Runs `__del__`, once, for each object that was made since the fork. The others are frozen."""
    objects: list[Any] = gc.get_objects()
    kinds = {id(kind): kind for kind in map(type, objects)}
    mortal = {key for key, kind in kinds.items() if hasattr(kind, "__del__")}
    files = []
    for it in [it for it in objects if id(type(it)) in mortal]:
        with contextlib.suppress(Exception):
            if isinstance(it, io.IOBase):
                # To close a file that a daemon thread is reading would block.
                files += [it] if it.writable() else []
            elif not getattr(it, "gi_running", False):
                ctypes.pythonapi.PyObject_CallFinalizer(ctypes.py_object(it))
    for file in sorted(files, key=lambda it: _CLOSING_ORDER.get(type(it), 1)):
        with contextlib.suppress(Exception):
            file.close()


def run_and_exit(run: Callable[[], None]) -> NoReturn:
    shared = len(sys.modules)
    status = _status_of(run)
    try:
        vars(threading)["_shutdown"]()
        atexit._run_exitfuncs()
        # Python would have stopped the daemon threads by now.
        threading.excepthook = lambda _: None
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                stream.flush()
        _finalize_objects()
        # This frees what native code closes, such as an HDF5 file.
        added = itertools.islice(reversed(sys.modules), max(0, len(sys.modules) - shared))
        for name in ["__main__", *added]:
            if is_own(file_of(name)):
                vars(sys.modules[name]).clear()
        ctypes.CDLL(None).fflush(None)
    finally:
        os._exit(status)
