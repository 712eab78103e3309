"""What Covey asks of the fork server, and the answers. See lib/python_bridge/forked_reaper.ts.

Covey connects and writes a line of JSON. The first line of the answer gives the reaper's `pid`, or
says why the request is `declined`. The second is the command's exit status.
"""

from __future__ import annotations

import contextlib
import json
import socket
from collections.abc import Sequence
from typing import Any

_MOST_BYTES = 2**18


class Request:
    def __init__(self, connection: socket.socket, fields: dict[str, Any]) -> None:
        self.connection, self._fields = connection, fields
        # The command is a script, or else Covey's own program, which imports the job's `modules`.
        self.script: str | None = fields.get("script")
        self.modules: tuple[str, ...] = tuple(fields.get("modules", ()))
        self.custom: str = fields["customDir"]
        # The variables that are set before anything is imported.
        self.shared_env: dict[str, str] = fields.get("env", {})
        # Where `launch.json` is. Without it, the request only has a template made ready.
        self.folder: str | None = fields.get("folder")
        # The job's folders on the command's path, which the server adds.
        self.job_folders: list[str] = fields.get("jobFolders", [])

    @classmethod
    def read(cls, connection: socket.socket) -> Request:
        with connection.makefile("rb") as stream:
            return cls(connection, json.loads(stream.readline()))

    def pass_on(self, outbox: socket.socket, job_folders: Sequence[str]) -> None:
        message = json.dumps({**self._fields, "jobFolders": job_folders}).encode()
        # A template that is stuck in an import must not hold up the server.
        outbox.settimeout(1)
        socket.send_fds(outbox, [message], [self.connection.fileno()])

    @classmethod
    def take(cls, inbox: socket.socket) -> Request | None:
        """The next request that was passed on, or None if the server has gone."""
        message, descriptors, _, _ = socket.recv_fds(inbox, _MOST_BYTES, 1)
        return cls(socket.socket(fileno=descriptors[0]), json.loads(message)) if message else None

    def answer(self, value: object) -> None:
        with contextlib.suppress(OSError):
            self.connection.sendall(f"{json.dumps(value)}\n".encode())

    def decline(self, reason: str) -> None:
        self.answer({"declined": reason})
