"""Usage: python -m _covey.fork_server MODULE..., where every command will import the modules.

This process hands each request to a template, and ends them all when standard input closes.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import select
import signal
import socket
import sys
import time
from typing import NoReturn

from _covey import reaper
from _covey.fork_server import command, template
from _covey.fork_server.ending import run_and_exit
from _covey.fork_server.libraries import modules_in
from _covey.fork_server.request import Request
from _covey.fork_server.scan import Imports, scan
from _covey.imports import ROOT

# Each one holds its libraries in memory for the whole run.
_MOST_TEMPLATES = 8
# How long the commands' reapers have to delete their folders, once Covey has gone.
_CLEANING_SECONDS = 2


class _Server:
    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._scan = functools.cache(scan)
        # For each set of imports and variables: a template's process group, and a socket to it.
        self._templates: dict[object, tuple[int, socket.socket]] = {}
        # A command's reaper deletes its folder, but a request may never get as far as one.
        self._folders: list[str] = []

    def serve(self) -> NoReturn:
        while sys.stdin not in select.select([sys.stdin, self._listener], [], [])[0]:
            reaper.reap()
            # If the connection closes without an answer, Covey starts an ordinary process.
            with self._listener.accept()[0] as connection, contextlib.suppress(OSError, ValueError):
                self._hand_over(Request.read(connection))
        self._end()

    def _hand_over(self, request: Request) -> None:
        self._folders = [it for it in (*self._folders, request.folder) if it and os.path.isdir(it)]
        env = frozenset(request.shared_env.items())
        imports, folders = self._scan(request.script, request.modules, request.custom, env)
        key = (imports, env)
        if key not in self._templates:
            if len(self._templates) == _MOST_TEMPLATES:
                return request.decline("the sites differ too much in their imports or variables")
            self._templates[key] = self._start_template(imports, request)
        request.pass_on(self._templates[key][1], folders)

    def _start_template(self, imports: Imports, request: Request) -> tuple[int, socket.socket]:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            if child := os.fork():
                os.setpgid(child, child)
                return child, ours
            others = (inbox for _, inbox in self._templates.values())
            for unneeded in (ours, self._listener, request.connection, *others):
                unneeded.close()
            os.environ.update(request.shared_env)
            template.serve(imports, theirs)

    def _end(self) -> NoReturn:
        for group, _ in self._templates.values():
            with contextlib.suppress(OSError):
                os.killpg(group, signal.SIGKILL)
        deadline = time.monotonic() + _CLEANING_SECONDS
        while reaper.has_children() and time.monotonic() < deadline:
            time.sleep(0.005)
        for folder in (*self._folders, ROOT):
            reaper.clean_up(folder)
        os._exit(0)


def _serve() -> NoReturn:
    # `-m` has put the working directory on the path.
    if sys.path[0] == os.getcwd():
        del sys.path[0]
    # The user's own start-up code must run for each site, so Covey must start ordinary processes.
    if "sitecustomize" in modules_in(os.environ["PYTHONPATH"].split(os.pathsep)[1:]):
        sys.exit(1)
    reaper.adopt_orphans()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(os.path.join(ROOT, "socket"))
        listener.listen(socket.SOMAXCONN)
        print("listening", flush=True)
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        for module in sys.argv[1:]:
            # The command will import it again, and report the error.
            with contextlib.suppress(Exception):
                importlib.import_module(module)
        _Server(listener).serve()


if __name__ == "__main__":
    try:
        _serve()
    except command.Forked as forked:
        run = forked.run
    run_and_exit(run)
