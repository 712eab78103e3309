"""NVFlare's auxiliary messages, which go straight from one site's process to another's.

Each process listens on a Unix socket in its own private folder, and leaves the socket's path in the
workspace. A request and its reply take one connection.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import socket
import threading
import time
from concurrent.futures import Future
from typing import Any

from nvflare.apis.shareable import ReservedHeaderKey, make_reply
from nvflare.fuel.utils import fobs
from nvflare.private.aux_runner import AuxRunner

from _covey import imports
from _covey.host.errors import Failure
from nvflare.apis.fl_constant import ReturnCode

_CONNECTING_INTERVAL = 0.02
# How long a message that wants no reply waits for its target to start.
_STARTING_SECONDS = 30


def _read_all(connection: socket.socket) -> bytes:
    with connection.makefile("rb") as stream:
        return stream.read()


class Messages(AuxRunner):
    def __init__(self, engine: Any, workspace: str, site: str, enabled: bool) -> None:
        super().__init__(engine)
        self._addresses = os.path.join(workspace, ".covey", "addresses")
        self._site, self._enabled = site, enabled

    def listen(self) -> None:
        if not self._enabled:
            return
        listener = socket.socket(socket.AF_UNIX)
        listener.settimeout(None)
        path, link = (
            os.path.join(imports.folder, "messages"),
            os.path.join(self._addresses, self._site),
        )
        listener.bind(path)
        listener.listen(socket.SOMAXCONN)
        os.makedirs(self._addresses, exist_ok=True)
        with open(link, "w", encoding="utf-8") as file:
            file.write(path)
        atexit.register(self._forget_address, link)
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def _forget_address(self, link: str) -> None:
        with contextlib.suppress(OSError):
            os.remove(link)
            os.rmdir(self._addresses)

    def _accept(self, listener: socket.socket) -> None:
        while True:
            threading.Thread(target=self._answer, args=listener.accept()[:1], daemon=True).start()

    def _answer(self, connection: socket.socket) -> None:
        with connection:
            connection.settimeout(None)
            request = fobs.loads(_read_all(connection))
            topic = request.get_header(ReservedHeaderKey.TOPIC)
            reply = self.dispatch(topic, request, self.engine.new_context())
            # The sender may not have waited for it.
            with contextlib.suppress(OSError):
                connection.sendall(fobs.dumps(reply or make_reply(ReturnCode.OK)))

    def _connect(self, target: str, deadline: float) -> socket.socket:
        while True:
            connection = socket.socket(socket.AF_UNIX)
            try:
                with open(os.path.join(self._addresses, target), encoding="utf-8") as file:
                    connection.connect(file.read() or "\0none")
                return connection
            except OSError:
                connection.close()
                if time.monotonic() > deadline:
                    raise
                time.sleep(_CONNECTING_INTERVAL)

    def _exchange(self, target: str, request: bytes, timeout: float, answer: Future[Any]) -> None:
        try:
            with self._connect(
                target, time.monotonic() + (timeout or _STARTING_SECONDS)
            ) as connection:
                # NVFlare's timeouts guard against a network. Here a slow reply only means a busy
                # machine, and `--task-timeout` catches a site that hangs.
                connection.settimeout(None)
                connection.sendall(request)
                connection.shutdown(socket.SHUT_WR)
                reply = _read_all(connection) if timeout else None
            answer.set_result(reply and fobs.loads(reply))
        except OSError:
            answer.set_result(None)
        except BaseException as error:
            answer.set_exception(error)

    def multicast_aux_requests(
        self, topic: str, target_requests: list[Any], timeout: float, fl_ctx: Any, **_: Any
    ) -> dict[str, Any]:
        if not self._enabled:
            raise Failure(
                f"Cannot send the message '{topic}': no client's class was seen to use such "
                "messages. Call register_aux_message_handler or send_aux_request in the module "
                "of a class that the client's config names."
            )
        answers: dict[str, Future[Any]] = {}
        for target, request in target_requests:
            request.set_header(ReservedHeaderKey.TOPIC, topic)
            request.set_peer_props(fl_ctx.get_all_public_props())
            answer = answers[target.name] = Future()
            args = (target.name, fobs.dumps(request), timeout, answer)
            threading.Thread(target=self._exchange, args=args, daemon=True).start()
        replies = {name: answer.result() for name, answer in answers.items()}
        lost = ReturnCode.COMMUNICATION_ERROR
        return {name: reply or make_reply(lost) for name, reply in replies.items() if timeout}

    def send_aux_request(
        self, targets: list[Any], topic: str, request: Any, timeout: float, fl_ctx: Any, **_: Any
    ) -> dict[str, Any]:
        return self.multicast_aux_requests(
            topic, [(it, request) for it in targets], timeout, fl_ctx
        )
