"""Imports slow libraries once, and then forks a process for each command that Covey sends.

Usage: fork_server.py MODULE... A request is a connection on which Covey writes the path of a folder
with a `launch.json`. The fork becomes that command's reaper, which ends the command when the
connection closes, and writes the exit status to it. The command must be `-m MODULE ARGS`.

None of Covey's other modules is imported here. A command takes them from its own folder, through
`sitecustomize`, just as a new process does.
"""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import runpy
import select
import shutil
import signal
import socket
import sys
from typing import Any

# The script's folder is first on the path. Its other modules must not hide any of the user's.
reaper: Any = importlib.import_module("reaper")
del sys.modules["reaper"], sys.path[0]


class _InCommand(BaseException):
    """Carries the command's process out of the reaper's code, to the top of the stack."""


def _fork_command() -> int:
    child = os.fork()
    if child == 0:
        raise _InCommand
    return child


def _serve() -> str:
    """Returns only in a command's process, with its folder."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(os.path.join(reaper.FOLDER, "socket"))
    listener.listen(socket.SOMAXCONN)
    print("listening", flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    for module in sys.argv[1:]:
        # The command will import it again, and report the error.
        with contextlib.suppress(Exception):
            importlib.import_module(module)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        with listener.accept()[0] as request:
            if os.fork() == 0:
                listener.close()
                return _become_reaper(request)
    shutil.rmtree(reaper.FOLDER, ignore_errors=True)
    os._exit(0)


def _become_reaper(request: socket.socket) -> str:
    status = reaper.NOT_STARTED
    try:
        os.setsid()
        with request.makefile("rb") as stream:
            folder: str = json.loads(stream.readline())
        with socket.socket(socket.AF_UNIX) as output:
            output.connect(os.path.join(folder, "output"))
            for descriptor, source in ((0, request), (1, output), (2, output)):
                os.dup2(source.fileno(), descriptor)
        status = reaper.keep(_fork_command)
    except _InCommand:
        return folder
    except (OSError, ValueError):
        os._exit(status)
    reaper.clean_up(folder)
    with contextlib.suppress(OSError):
        request.sendall(str(status).encode())
    os._exit(0)


def _run_command(folder: str) -> None:
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGCHLD, signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    launch = reaper.read_launch(folder)
    os.environ.update(launch["env"])
    os.chdir(launch["cwd"])
    first = os.environ["PYTHONPATH"].split(os.pathsep)
    sys.path[:] = [*first, *(entry for entry in sys.path if entry not in first)]
    sys.modules.pop("sitecustomize", None)
    importlib.import_module("sitecustomize")
    _, _, module, *sys.argv[1:] = launch["command"]
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _run_command(_serve())
