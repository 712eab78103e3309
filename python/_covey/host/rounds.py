"""Tells Covey where a Python workflow's rounds begin and end, from the headers of its tasks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from _covey.host.calls import Calls


class Rounds:
    def __init__(self, calls: Calls, model: Callable[[], Any]) -> None:
        """`model` gives the global model, or None if none of Covey's components looks at it."""
        self._calls, self._model = calls, model
        self.current: int | None = None
        self._finished: int | None = None

    def enter(self, number: int | None, count: int) -> None:
        """A task with no round, or with the one that is over, lies outside any round."""
        if number == self.current:
            return
        self.finish()
        if number is not None and number != self._finished:
            self.current = number
            self._calls.call("startRound", True, round=number, numRounds=count, model=self._model())

    def finish(self) -> None:
        if self.current is not None:
            self._finished, self.current = self.current, None
            self._calls.call("finishRound", True, model=self._model())
