"""The socket to Covey. No output stream is part of it, so nothing printed can disturb it."""

from __future__ import annotations

import atexit
import json
import os
import socket
import threading
from collections.abc import Mapping
from typing import Any

from _covey import imports, wire

_ONLY_ONE = "Only one process of a site can talk to Covey, and another does. Give this one a rank."


def settings() -> Any:
    """What Covey has to say to this process before any message."""
    with open(os.path.join(imports.folder, "launch.json"), encoding="utf-8") as file:
        return json.load(file)["settings"]


class Channel:
    def __init__(self) -> None:
        self._owner = os.getpid()
        self._sending = threading.Lock()
        self._socket = socket.socket(socket.AF_UNIX)
        # A script's `socket.setdefaulttimeout` must not limit the wait for a task.
        self._socket.settimeout(None)
        try:
            self._socket.connect(os.path.join(imports.folder, "socket"))
        except OSError:
            self._socket.close()
            raise RuntimeError(_ONLY_ONE) from None
        self._stream = self._socket.makefile("rb")
        # If it is left to the last moment, Python 3.13 fails to close it and prints a traceback.
        atexit.register(self._stream.raw.close)

    def send(self, message: Mapping[str, Any]) -> None:
        if os.getpid() != self._owner:
            raise RuntimeError(_ONLY_ONE)
        chunks = wire.encode(message)
        with self._sending:
            for chunk in chunks:
                self._socket.sendall(chunk)

    def receive(self) -> Any:
        return wire.decode(self._stream)
