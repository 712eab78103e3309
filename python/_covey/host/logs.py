"""Sends Python's log records to the site's log, and notices the exceptions that NVFlare swallows.

NVFlare catches what a class raises, logs it and goes on. It logs while it is still handling the
exception, so the handler here can see the exception itself.
"""

from __future__ import annotations

import logging
import os
import re
import sys
import threading
from dataclasses import dataclass

from _covey.host.calls import Calls
from _covey.host.errors import catcher_of, describe, is_nvflares

# NVFlare begins its messages with the site and the run, and so does Covey's log.
_CONTEXT = re.compile(r"^\[identity=[^\]]*\]:? ?(- )?")
# NVFlare warns of defaults that nearly every job keeps, and of tuning that needs its network.
_ROUTINE = re.compile(r"Aggregation_weight missing for|enable_tensor_disk_offload=True but")
_MOST_REMEMBERED = 1000


@dataclass
class Swallowed:
    error: BaseException
    text: str
    in_event_handler: bool


class Logs(logging.Handler):
    def __init__(self, calls: Calls) -> None:
        super().__init__()
        self._calls = calls
        self._owner = os.getpid()
        self._swallowed: list[Swallowed] = []
        self._warned: set[str] = set()
        self._taking = threading.Lock()
        logging.basicConfig(level=logging.INFO, handlers=[self], format="%(message)s", force=True)

    def emit(self, record: logging.LogRecord) -> None:
        message = f"{record.name.rpartition('.')[2]}: {_CONTEXT.sub('', self.format(record))}"
        if os.getpid() != self._owner:
            # A forked child, such as a data loader's worker, cannot use the channel.
            print(message, file=sys.stderr)
            return
        error = sys.exc_info()[1]
        if record.levelno >= logging.ERROR and error and self._is_swallowed(error):
            self._hold(error, message)
            return
        levels = ((logging.ERROR, "error"), (logging.WARNING, "warn"), (logging.INFO, "info"))
        level = next((name for least, name in levels if record.levelno >= least), "debug")
        if level == "warn" and not self._is_news(message):
            level = "info"
        self._calls.tell("log", level=level, message=message)

    def _is_news(self, warning: str) -> bool:
        """Warnings reach the console, where one that comes with every task is shown once."""
        if warning in self._warned or _ROUTINE.search(warning):
            return False
        if len(self._warned) < _MOST_REMEMBERED:
            self._warned.add(warning)
        return True

    @staticmethod
    def _is_swallowed(error: BaseException) -> bool:
        return is_nvflares(catcher_of(error)) and type(error).__name__ != "NotReadyToEndRun"

    def _hold(self, error: BaseException, message: str) -> None:
        with self._taking:
            if any(held.error is error for held in self._swallowed):
                return
            in_handler = os.path.basename(catcher_of(error)) == "event.py"
            text = (
                f"{message.splitlines()[0]}\n{describe(error)}" if in_handler else describe(error)
            )
            self._swallowed.append(Swallowed(error, text, in_handler))

    def take(self) -> list[Swallowed]:
        """The exceptions since the last call. The caller reports them."""
        with self._taking:
            taken, self._swallowed = self._swallowed, []
        return taken
