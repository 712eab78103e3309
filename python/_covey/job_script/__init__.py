"""Runs in a user's job.py and in each Python that it starts, and sends their runs to Covey."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
from types import TracebackType

from _covey.channel import settings
from _covey.job_script import nvflare_hooks, redirect
from _covey.job_script.requests import RunFailed

PR_SET_PDEATHSIG = 1


def _end_with_covey() -> None:
    """On Linux. Elsewhere the script learns that Covey has gone at its next run."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import ctypes

        arguments = map(ctypes.c_ulong, (signal.SIGTERM, 0, 0, 0))
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, *arguments)


def _hide_reported_errors() -> None:
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if not isinstance(error, (RunFailed, KeyboardInterrupt)):
            show(kind, error, trace)

    sys.excepthook = hook


def start() -> None:
    given = settings()
    nvflare_hooks.install()
    _hide_reported_errors()
    if given["overridesWorkspace"]:
        redirect.install()
    if os.getppid() == given["coveyPid"]:
        _end_with_covey()
        if given["printsToStderr"]:
            os.dup2(2, 1)
