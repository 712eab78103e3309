"""Lets pdb use Covey's terminal, and an IDE attach. See also lib/python_bridge/debuggers.ts.

This process has no terminal of its own. While it is being debugged it keeps a connection to Covey
open, and for that long Covey lets no task time out.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from types import ModuleType
from typing import IO, Any

from _covey import imports

# A step that takes longer lets other sites have the terminal, since it may be waiting for them.
_STEP_SECONDS = 2
# After Ctrl-C the sites are killed one by one, and the next must not show its prompt meanwhile.
_HANDING_OVER_SECONDS = 0.5

_kept_open: list[socket.socket] = []


def _ask(**request: Any) -> tuple[socket.socket, dict[str, str]]:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(None)
    connection.connect(os.path.join(imports.folder, "debug"))
    connection.sendall(f"{json.dumps(request)}\n".encode())
    with connection.makefile() as stream:
        return connection, json.loads(stream.readline())


def _notice(text: str) -> None:
    _ask(want="notice", text=text)[0].close()


class _Terminal:
    """Covey's terminal, which one debugger of all the sites has at a time."""

    def __init__(self) -> None:
        self._one_thread = threading.RLock()
        self._held: contextlib.ExitStack | None = None
        self._streams: tuple[IO[str], IO[str]]
        self._timer: threading.Timer | None = None

    def _take(self) -> bool:
        connection, answer = _ask(want="terminal")
        with contextlib.ExitStack() as held:
            held.enter_context(connection)
            try:
                descriptor = os.open(answer.get("terminal", ""), os.O_RDWR | os.O_NOCTTY)
            except OSError:
                return False
            reader = held.enter_context(open(descriptor, errors="replace"))
            writer = held.enter_context(open(descriptor, "w", 1, errors="replace", closefd=False))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                time.sleep(_HANDING_OVER_SECONDS)
                # Covey does not answer if the run has ended meanwhile.
                _ask(want="time")[0].close()
            # A child that was forked meanwhile would otherwise keep the lock.
            held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
            writer.write(f"{answer['site']} is in the debugger. Type c to go on, or h for help.\n")
            self._held, self._streams = held.pop_all(), (reader, writer)
        return True

    def release(self) -> None:
        with self._one_thread:
            if self._held:
                self._held.close()
            self._held = None

    @contextlib.contextmanager
    def use(self) -> Iterator[bool]:
        """Makes the terminal standard input and output. Gives False if there is none."""
        with self._one_thread:
            if self._timer:
                self._timer.cancel()
            if not self._held and not self._take():
                yield False
                return
            before = sys.stdin, sys.stdout, sys.stderr
            sys.stdin, sys.stdout = self._streams
            sys.stderr = sys.stdout
            try:
                yield True
            finally:
                sys.stdin, sys.stdout, sys.stderr = before
                self._timer = threading.Timer(_STEP_SECONDS, self.release)
                self._timer.daemon = True
                self._timer.start()


def adapt_pdb(pdb: ModuleType) -> None:
    terminal = _Terminal()
    interact = pdb.Pdb.interaction
    passed: set[str] = set()

    @functools.wraps(interact)
    def interaction(self: Any, frame: Any, *args: Any) -> None:
        # A debugger that was given streams of its own, such as a remote one, needs no terminal.
        if self.stdin is not sys.__stdin__ and not hasattr(self, "_on_coveys_terminal"):
            return interact(self, frame, *args)  # type: ignore[no-any-return]
        self._on_coveys_terminal = True
        with terminal.use() as present:
            if present:
                self.stdin, self.stdout, self.use_rawinput = sys.stdin, sys.stdout, False
                interact(self, frame, *args)
        if not present:
            place = f" at {frame.f_code.co_filename}, line {frame.f_lineno}" if frame else ""
            if place not in passed:
                passed.add(place)
                _notice(
                    f"The debugger cannot stop{place}, since Covey's standard input is no "
                    "terminal. Run Covey in one, or attach an IDE with COVEY_DEBUGPY."
                )
            if frame:
                self.set_continue()
        if not present or self.quitting or self.stoplineno == -1:
            terminal.release()
        return None

    pdb.Pdb.interaction = interaction


def suspend_timeouts() -> None:
    """For the rest of this process's life, since an IDE may stop it at any time."""
    _kept_open.append(_ask(want="time")[0])


def wait_for_ide(port: int) -> None:
    try:
        import debugpy  # type: ignore[import-not-found, import-untyped, unused-ignore]

        debugpy.listen(("127.0.0.1", port))
    except (ImportError, RuntimeError) as error:
        remedy = f'Run "{sys.executable} -m pip install debugpy", or choose a port that is free.'
        print(f"COVEY_DEBUGPY: {error}. {remedy}")
        # Python's start-up would ignore an exception.
        os._exit(1)
    _notice(f"Waiting for a debugger to attach to 127.0.0.1:{port}.")
    debugpy.wait_for_client()
