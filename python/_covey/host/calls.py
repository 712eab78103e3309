"""Calls between this process and Covey, whose end is lib/python_bridge/host_process.ts.

A `call` has a `method` and `args`, and an `id` if it wants a `return`. Covey's calls are handled
one at a time by the main thread, or by a thread that takes them while it waits for Covey.
"""

from __future__ import annotations

import itertools
import os
import queue
import threading
from typing import Any

from _covey import written
from _covey.channel import Channel
from _covey.host.errors import Failure, describe


class Calls:
    def __init__(self) -> None:
        self._channel = Channel()
        self._ids = itertools.count(1)
        self._host: object = None
        # By call: where the thread that has made it waits.
        self._waiting: dict[int, queue.SimpleQueue[Any]] = {}
        # The last of these gets Covey's calls.
        self._servers: list[queue.SimpleQueue[Any]] = [queue.SimpleQueue()]
        self._lock = threading.Lock()

    def tell(self, method: str, **args: Any) -> None:
        """Calls Covey without waiting. Covey handles this before any later call."""
        self._channel.send({"type": "call", "method": method, "args": args})

    def call(self, method: str, serving: bool = False, **args: Any) -> Any:
        """Waits for Covey's answer. With `serving`, Covey may call back in the meantime."""
        number = next(self._ids)
        inbox = self._waiting[number] = queue.SimpleQueue()
        if serving:
            self._servers.append(inbox)
        try:
            self._channel.send({"type": "call", "id": number, "method": method, "args": args})
            while (message := inbox.get())["type"] == "call":
                self._handle(message)
        finally:
            del self._waiting[number]
            with self._lock:
                if serving:
                    self._servers.remove(inbox)
                while not inbox.empty():
                    self._servers[-1].put(inbox.get())
        if "error" in message:
            raise Failure(message["error"])
        return message.get("value")

    def serve(self, host: object) -> None:
        """Passes Covey's calls to the methods of `host`, until the call `exit`."""
        self._host = host
        threading.Thread(target=self._read, name="covey", daemon=True).start()
        while (message := self._servers[0].get())["method"] != "exit":
            self._handle(message)

    def _read(self) -> None:
        try:
            while True:
                message = self._channel.receive()
                with self._lock:
                    is_call = message["type"] == "call"
                    (self._servers[-1] if is_call else self._waiting[message["id"]]).put(message)
        except (EOFError, OSError):
            os._exit(1)

    def _handle(self, message: dict[str, Any]) -> None:
        number = message.get("id")
        try:
            value = getattr(self._host, message["method"])(**message["args"])
            written.record()
            if number is not None:
                self._channel.send({"type": "return", "id": number, "value": value})
        # A class that calls `sys.exit` fails its task, like one that raises anything else.
        except BaseException as error:
            written.record()
            if number is None:
                self.tell("log", level="error", message=describe(error))
            else:
                self._channel.send({"type": "return", "id": number, "error": describe(error)})
