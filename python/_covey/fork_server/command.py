"""Turns a fork of a template into what a new Python that runs the command would be."""

from __future__ import annotations

import atexit
import builtins
import contextlib
import functools
import gc
import os
import runpy
import signal
import socket
import sys
import threading
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from types import ModuleType

from _covey import imports, reaper
from _covey.fork_server import preload
from _covey.fork_server.later_imports import LaterImports
from _covey.fork_server.request import Request

# How long what the command has printed may take to reach Covey, after it has ended.
_DRAINING_SECONDS = 2


class Forked(BaseException):
    """Carries the command's process out of the server's code, to the top of the stack."""

    def __init__(self, run: Callable[[], None]) -> None:
        self.run = run


def fork(request: Request, env: dict[str, str], later: LaterImports, notes: list[str]) -> None:
    """Forks a reaper, which forks the command. `env` is from before the template's imports."""
    if os.fork() == 0:
        status = reaper.NOT_STARTED
        try:
            os.setsid()
            request.answer({"pid": os.getpid(), "notes": notes})
            status = _be_reaper(request, functools.partial(_run, request, env, later))
        except Exception:
            pass
        request.answer(status)
        os._exit(0)


def _be_reaper(request: Request, run: Callable[[], None]) -> int:
    folder = request.folder or ""
    handlers = {number: signal.getsignal(number) for number in reaper.WAKING_SIGNALS}
    output = socket.socket(socket.AF_UNIX)
    output.connect(os.path.join(folder, "output"))
    os.dup2(request.connection.fileno(), 0)
    # The command writes to a pipe, since /dev/stdout cannot be opened if it is a socket.
    reader, writer = os.pipe()
    relay = threading.Thread(target=_relay, args=(reader, output), daemon=True)

    def start() -> int:
        if child := os.fork():
            os.close(writer)
            relay.start()
            return child
        output.close()
        signal.set_wakeup_fd(-1)
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(writer, 1)
        os.dup2(writer, 2)
        raise Forked(run)

    status = reaper.keep(start)
    reaper.clean_up(folder)
    relay.join(_DRAINING_SECONDS)
    return status


def _relay(reader: int, output: socket.socket) -> None:
    with output, contextlib.suppress(OSError):
        while chunk := os.read(reader, 2**16):
            output.sendall(chunk)


def _enter(request: Request, env: dict[str, str]) -> list[str]:
    """Gives the process the site's variables, folders and seeds. Returns Python's arguments."""
    os.closerange(3, max(map(int, os.listdir("/proc/self/fd"))) + 1)
    os.environ.clear()
    os.environ.update(env)
    launch = reaper.read_launch(request.folder or "")
    for name, value in {**launch["env"], **preload.changed_env}.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    os.chdir(launch["cwd"])
    if process := sys.modules.get("multiprocessing.process"):
        vars(process)["ORIGINAL_DIR"] = os.getcwd()
    sys.path.insert(sys.path.index(imports.ROOT) + 1, request.custom)
    for generator in preload.unseeded.values():
        generator.seed()
    imports.folder = request.folder or ""
    sys.modules["sitecustomize"].start_site()
    sys.stdout.buffer.write(preload.printed)
    arguments: list[str] = launch["command"][1:]
    vars(sys)["orig_argv"] = [sys.executable, *arguments]
    return arguments


def _run(request: Request, env: dict[str, str], later: LaterImports) -> None:
    arguments = _enter(request, env)
    later.begin_command()
    atexit.register(later.report)
    # The collector leaves the template's objects alone, and so their memory stays shared.
    gc.freeze()
    gc.enable()
    if request.script:
        _run_script(arguments[arguments.index(request.script) :])
    else:
        _, module, *sys.argv[1:] = arguments
        runpy.run_module(module, run_name="__main__", alter_sys=True)


def _run_script(arguments: list[str]) -> None:
    path = arguments[0]
    sys.argv[:] = arguments
    if not getattr(sys.flags, "safe_path", False):
        sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    main, loader = ModuleType("__main__"), SourceFileLoader("__main__", path)
    vars(main).update(
        __file__=path, __cached__=None, __loader__=loader, __builtins__=builtins, __annotations__={}
    )
    sys.modules["__main__"] = main
    if "__mp_main__" in sys.modules:
        sys.modules["__mp_main__"] = main
    exec(compile(loader.get_data(path), path, "exec", dont_inherit=True), vars(main))
