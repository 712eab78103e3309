"""Calls a function of lib/cli/python_call.ts in a process of its own.

The arguments and large results are files in a folder. Events are marked lines of standard output,
and every other line is passed on. The call waits at an event that is marked `awaited`, until a byte
arrives on its standard input. It is interrupted when that closes, so it never outlives this
process.
"""

from __future__ import annotations

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

from covey._deno import command
from covey._errors import CoveyError, InputError, RunError

_MARK = "\x1ecovey:"
_ERRORS = {"InputError": InputError, "RunError": RunError}
# How long an interrupted run has to save its checkpoint and end its clients.
_ENDING_SECONDS = 15
_POLL_SECONDS = 0.2

Line = tuple[str, str]


def _as_json(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} is not a number, string, path, list or dict")


def _write_request(folder: Path, function: str, arguments: Mapping[str, Any]) -> None:
    try:
        request = {"function": function, "arguments": arguments}
        text = json.dumps(request, default=_as_json, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"An argument of {function}() cannot be passed on: {error}.") from None
    (folder / "request.json").write_text(text, encoding="utf-8")


def _follow(name: str, stream: IO[str] | None, lines: queue.Queue[Line]) -> None:
    assert stream
    with stream:
        for line in stream:
            lines.put((name, line))


def _end(process: subprocess.Popen[str]) -> None:
    """Returns when the process is gone. A second Ctrl-C cuts the wait short."""
    assert process.stdin
    process.stdin.close()
    try:
        if os.name == "posix":
            # This is heard even while the job's code keeps the main thread busy.
            process.terminate()
        process.wait(_ENDING_SECONDS)
    except subprocess.TimeoutExpired:
        pass
    finally:
        process.kill()
        process.wait()


def _relay(process: subprocess.Popen[str], on_event: Callable[[Any], None]) -> Any:
    """Prints and reports from the calling thread, to which a notebook's output belongs."""
    lines: queue.Queue[Line] = queue.Queue()
    readers = [
        threading.Thread(target=_follow, args=(name, getattr(process, name), lines), daemon=True)
        for name in ("stdout", "stderr")
    ]
    for reader in readers:
        reader.start()
    last: deque[str] = deque(maxlen=20)
    outcome = None
    while any(reader.is_alive() for reader in readers) or not lines.empty():
        try:
            name, line = lines.get(timeout=0.005 if outcome else _POLL_SECONDS)
        except queue.Empty:
            # Something that the job started may keep the pipes open.
            if process.poll() is not None and lines.empty() and outcome:
                break
            continue
        text, marked, event = line.partition(_MARK)
        if text:
            print(text, end="", file=getattr(sys, name), flush=True)
        if name == "stderr":
            last.append(text)
        if marked and "outcome" in (message := json.loads(event)):
            outcome = message
        elif marked:
            on_event(message)
            if message.get("awaited") and process.stdin:
                with contextlib.suppress(OSError):
                    os.write(process.stdin.fileno(), b"\n")
    if outcome:
        return outcome
    if (status := process.wait()) == 130:
        raise KeyboardInterrupt
    raise RunError(f"Covey ended early, with status {status}.\n{''.join(last)}".strip())


def call(
    function: str, arguments: Mapping[str, Any], folder: Path, on_event: Callable[[Any], None]
) -> Any:
    """Gives the function's value, or raises its error. `folder` is for the call's files."""
    _write_request(folder, function, arguments)
    words, env = command(["python-call", str(folder)])
    pipe = subprocess.PIPE
    process = subprocess.Popen(
        words, env=env, stdin=pipe, stdout=pipe, stderr=pipe, encoding="utf-8", errors="replace"
    )
    try:
        answer = _relay(process, on_event)
    finally:
        _end(process)
    if answer["outcome"] == "interrupted":
        raise KeyboardInterrupt
    if answer["outcome"] == "error":
        raise _ERRORS.get(answer["name"], CoveyError)(answer["message"])
    return answer["value"]
