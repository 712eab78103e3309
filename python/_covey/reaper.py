"""Runs a command, and ends it and all its descendants as soon as it exits or Covey is gone.

Usage: reaper.py, with `launch.json` in the folder above. Covey holds the other end of standard
input, which the system closes however Covey ends. This is a process of its own because a script
that is stuck in native code can run no thread or signal handler.
"""

from __future__ import annotations

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

FOLDER = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
PR_SET_CHILD_SUBREAPER = 36
# A process that has not died by then is another user's, or waits for a device.
DYING_SECONDS = 5
# As in a shell.
NOT_STARTED, SIGNALLED = 127, 128
WAKING_SIGNALS = (signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGTERM)

_adopts = False


def adopt_orphans() -> None:
    """On Linux, even a descendant that starts its own session and loses its parent stays ours."""
    global _adopts
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import ctypes

        arguments = map(ctypes.c_ulong, (1, 0, 0, 0))
        _adopts = ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, *arguments) == 0


def living_processes() -> list[tuple[int, int, int]]:
    """The id, parent and group of every process but the zombies."""
    rows = []
    if os.path.exists("/proc/self/stat"):
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
                rows.append([pid.encode(), *file.read().rpartition(b")")[2].split()[:3]])
    else:
        command = ["ps", "-A", "-o", "pid=", "-o", "state=", "-o", "ppid=", "-o", "pgid="]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as ps:
            rows = [line.split() for line in ps.communicate()[0].splitlines()]
        rows = [row for row in rows if int(row[0]) != ps.pid]
    return [(int(r[0]), int(r[2]), int(r[3])) for r in rows if len(r) == 4 and r[1][:1] != b"Z"]


def dependants() -> set[int]:
    """Our descendants. Where orphans cannot be adopted, they are known by their group."""
    table = living_processes()
    me = os.getpid()
    found = {me} | {pid for pid, _, group in table if group == me}
    while more := {pid for pid, parent, _ in table if parent in found} - found:
        found |= more
    return found - {me}


def reap() -> dict[int, int]:
    """The exit status of each child that has ended since the last call."""
    statuses = {}
    with contextlib.suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(ended[1])
            statuses[ended[0]] = code if code >= 0 else SIGNALLED - code
    return statuses


def has_children() -> bool:
    """Whether any is alive. Those that have ended are reaped."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def end_dependants() -> None:
    if _adopts and not has_children():
        return
    # One may fork between the listing and the signal, so this repeats until none is left.
    deadline = time.monotonic() + DYING_SECONDS
    while (pids := dependants()) and time.monotonic() < deadline:
        # All are stopped first, or a shell could see its child die and run its next command.
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in pids:
                with contextlib.suppress(OSError):
                    os.kill(pid, number)
        time.sleep(0.002)
    reap()


def read_launch(folder: str) -> dict[str, Any]:
    with open(os.path.join(folder, "launch.json"), encoding="utf-8") as file:
        launch: dict[str, Any] = json.load(file)
    env = launch["env"] = {**os.environ, **launch["env"]}
    # A shell script's `python`, and commands such as torchrun, come from the same installation.
    env["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), env.get("PATH", os.defpath)])
    return launch


def spawn() -> int:
    launch = read_launch(FOLDER)
    program, *arguments = launch["command"]
    child = subprocess.Popen(
        [program or sys.executable, *arguments],
        cwd=launch["cwd"],
        env=launch["env"],
        stdin=subprocess.DEVNULL,
    )
    # Otherwise the object would take the child's status as it is freed.
    child.returncode = 0
    return child.pid


def keep(start: Callable[[], int]) -> int:
    """Starts the command, and gives its status once it has exited or must be ended."""
    adopt_orphans()
    woken, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker)
    for number in WAKING_SIGNALS:
        signal.signal(number, lambda *_: None)
    try:
        child = start()
    except OSError as error:
        print(f"Cannot start {error.filename}: {error.strerror}.")
        return NOT_STARTED
    while (status := reap().get(child)) is None:
        ready = select.select([sys.stdin, woken], [], [])[0]
        if sys.stdin in ready or set(os.read(woken, 256)) != {signal.SIGCHLD}:
            return SIGNALLED + signal.SIGTERM
    return status


def clean_up(folder: str) -> None:
    end_dependants()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    # One stream, so that the log has all output in the order in which it was written.
    os.dup2(sys.stdout.fileno(), sys.stderr.fileno())
    try:
        status = keep(spawn)
    finally:
        clean_up(FOLDER)
    sys.exit(status)
