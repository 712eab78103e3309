"""Notices the exceptions that end a script's code and may leave its exit status at 0.

Python ignores those of threads and exit handlers, and a launcher may hide that of the script.
"""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any

from _covey.imports import is_job_file


def watch(report: Callable[[BaseException, str, bool], None]) -> None:
    """Calls `report` with each such exception that passed through the job's code.

    It is also given the traceback, and whether the exception ends the main thread.
    """
    in_main, in_thread, unraisable = sys.excepthook, threading.excepthook, sys.unraisablehook

    def check(error: BaseException | None, fatal: bool = False) -> None:
        if not isinstance(error, Exception):
            return
        frames = traceback.extract_tb(error.__traceback__)
        if any(is_job_file(frame.filename) for frame in frames):
            lines = traceback.format_exception(type(error), error, error.__traceback__)
            report(error, "".join(lines).rstrip(), fatal)

    def on_main(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        in_main(kind, error, trace)
        check(error, fatal=True)

    def on_thread(event: Any) -> None:
        in_thread(event)
        check(event.exc_value)

    def on_unraisable(event: Any) -> None:
        unraisable(event)
        if "atexit" in (event.err_msg or ""):
            check(event.exc_value)

    sys.excepthook, threading.excepthook, sys.unraisablehook = on_main, on_thread, on_unraisable
