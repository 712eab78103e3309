"""What a script asks of Covey. Each request has its own connection, so any process may send one."""

from __future__ import annotations

import contextlib
import os
import socket
import sys
from typing import Any

from _covey import wire
from _covey.imports import ROOT
from _covey.job_script import redirect

INVALID = 2


class RunFailed(RuntimeError):
    """A run failed or was refused. Covey has reported why."""


def ask(kind: str, **details: Any) -> Any:
    """Waits for the answer. Covey gives none if it wants the script to go no further."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            # A script's `socket.setdefaulttimeout` must not limit a run.
            connection.settimeout(None)
            connection.connect(os.path.join(ROOT, "socket"))
            connection.sendall(b"".join(wire.encode({"kind": kind, **details})))
            with connection.makefile("rb") as answers:
                return wire.decode(answers)
    except (EOFError, OSError):
        os._exit(1)


def run(job: str, workspace: str, **options: Any) -> tuple[str, RunFailed | None]:
    """Has Covey run a job folder. Gives the workspace that it used, and the error if it failed.

    A run that never began raises, because the workspace may still hold an earlier run's results.
    """
    workspace = os.path.abspath(workspace)
    answer = ask(
        "run",
        job=os.path.abspath(job),
        workspace=workspace,
        cwd=os.getcwd(),
        env=dict(os.environ),
        **{name: value for name, value in options.items() if value},
    )
    if answer["status"] == "interrupted":
        raise KeyboardInterrupt
    if answer["status"] == "refused":
        raise RunFailed(answer["error"])
    redirect.add(workspace, answer["workspace"])
    return answer["workspace"], RunFailed(answer["error"]) if answer["status"] == "failed" else None


def refuse(what: str) -> None:
    ask("deploy", what=what)
    raise SystemExit(INVALID)
