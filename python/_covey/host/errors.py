"""Exceptions as users should read them: with their own code's frames, and none of the host's."""

from __future__ import annotations

import os
import sys
import traceback
from types import TracebackType

from _covey.imports import ROOT


class Failure(Exception):
    """An error whose message is complete, so that no traceback is shown."""


def is_nvflares(filename: str) -> bool:
    folder = os.path.dirname(getattr(sys.modules.get("nvflare"), "__file__", None) or ROOT)
    return filename.startswith(folder + os.sep)


def catcher_of(error: BaseException) -> str:
    """The file of the code that has caught the exception."""
    trace: TracebackType | None = error.__traceback__
    return trace.tb_frame.f_code.co_filename if trace else ""


def _trim(summary: traceback.TracebackException) -> None:
    frames = [
        frame
        for frame in summary.stack
        if not frame.filename.startswith((ROOT, "<frozen ")) and "/importlib/" not in frame.filename
    ]
    first = next((i for i, frame in enumerate(frames) if not is_nvflares(frame.filename)), 0)
    summary.stack[:] = frames[first:]
    for cause in filter(None, (summary.__cause__, summary.__context__)):
        _trim(cause)


def describe(error: BaseException) -> str:
    if isinstance(error, Failure):
        return str(error)
    summary = traceback.TracebackException.from_exception(error)
    _trim(summary)
    return "".join(summary.format()).rstrip()
