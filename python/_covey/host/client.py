"""A client's Python classes. Covey's end is lib/components/python/client_host.ts.

NVFlare's own runner takes each task through the events, filters and executor. It never fetches one.
"""

from __future__ import annotations

import copy
import threading
import time
from collections.abc import Callable
from typing import Any

from nvflare.apis.event_type import EventType
from nvflare.apis.impl.task_controller import TaskController
from nvflare.apis.shareable import ReservedHeaderKey
from nvflare.fuel.utils import fobs
from nvflare.private.fed.client.client_engine_executor_spec import TaskAssignment
from nvflare.private.fed.client.client_runner import ClientRunner, ClientRunnerConfig, TaskRouter

import covey_client
from _covey import seeds
from _covey.host import shareables
from _covey.host.analytics import encode_event
from _covey.host.calls import Calls
from _covey.host.errors import Failure
from _covey.host.saves import Saves, weights_of
from _covey.host.site import JOB_ID, Site, peer_context
from _covey.host.stand_ins import SENT_TASK
from nvflare.apis.fl_constant import FLContextKey, ReturnCode
from nvflare.app_common.app_constant import AppConstants

_SUCCESSES = (ReturnCode.OK, ReturnCode.EARLY_TERMINATION)


class Host(Site):
    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        covey_client._ask = lambda split: calls.call("data", split=split)
        self._tasks = 0
        # What executors have done for peers since the last poll, and what they are doing now.
        self._done_for_peers: list[dict[str, Any]] = []
        self._running_for_peers: dict[int, tuple[str, float]] = {}
        self._model_file: str | None = None

    def start(self, config: dict[str, Any], site: str, runDir: str, roles: dict[str, str]) -> None:
        self.open(config, site, runDir, roles)
        router = TaskRouter()
        for entry in config["executors"]:
            executor = self.built[entry["key"]]
            router.add_executor(entry["tasks"], executor)
            if config["peers"] and not isinstance(executor, TaskController):
                executor.execute = self._followed(executor.execute)
        self._saves = Saves(
            self.built.values(), runDir, lambda path: setattr(self, "_model_file", path)
        )
        tables = self.filter_table("task"), self.filter_table("result")
        runner_config = ClientRunnerConfig(
            router, *tables, self.engine.handlers, self.engine.components
        )
        self._runner = ClientRunner({}, runner_config, JOB_ID, self.engine)
        self.adopt_runner(self._runner, self._runner.run_abort_signal)
        self.fire(EventType.ABOUT_TO_START_RUN, EventType.START_RUN)
        self.raise_failures()
        self.messages.listen()

    def _followed(self, execute: Callable[..., Any]) -> Callable[..., Any]:
        """A peer's controller calls its executors in threads of its own, unseen by the server."""

        def followed(task_name: str, shareable: Any, fl_ctx: Any, abort_signal: Any) -> Any:
            if threading.current_thread() is threading.main_thread():
                return execute(task_name, shareable, fl_ctx, abort_signal)
            number, count = shareables.round_of(shareable)
            self._running_for_peers[threading.get_ident()] = task_name, time.monotonic()
            try:
                result = execute(task_name, shareable, fl_ctx, abort_signal)
            finally:
                del self._running_for_peers[threading.get_ident()]
            if number is not None and result.get_return_code() == ReturnCode.OK:
                figures = shareables.figures_of(result)
                self._done_for_peers.append({"round": number, "numRounds": count, **figures})
            return result

        return followed

    def _begin(self, swaps_in: bool, seed: int) -> None:
        seeds.reseed(seed)
        if swaps_in:
            self.fire(EventType.SWAP_IN)

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        super().handle_event(event_type, fl_ctx)
        if event_type == EventType.BEFORE_TASK_EXECUTION and self.has_covey_result_filters():
            name, data = map(fl_ctx.get_prop, (FLContextKey.TASK_NAME, FLContextKey.TASK_DATA))
            fl_ctx.set_prop(SENT_TASK, copy.deepcopy(shareables.to_task(name, data)), sticky=False)

    def send_event(self, event_type: str, data: Any) -> None:
        self.calls.tell("notice", **encode_event(event_type, data))

    def _receive_events(self, events: list[dict[str, Any]]) -> None:
        for notice in events:
            self.analytics.receive("server", notice)

    def execute(self, task: dict[str, Any], swapsIn: bool, seed: int) -> dict[str, Any]:
        self._begin(swapsIn, seed)
        packed = shareables.is_packed(task)
        if packed:
            self._receive_events(task["meta"].get("events", []))
        data, public = shareables.unpack(task) if packed else (shareables.from_task(task), {})
        self._tasks += 1
        task_id = data.get_header(ReservedHeaderKey.TASK_ID, f"{self.name}-{self._tasks}")
        data.set_header(ReservedHeaderKey.TASK_ID, task_id)
        data.set_header(ReservedHeaderKey.TASK_NAME, task["name"])

        fl_ctx = self.engine.new_context()
        self._runner.fire_event(EventType.BEFORE_PULL_TASK, fl_ctx)
        fl_ctx.set_peer_context(peer_context("server", public))
        self._runner.fire_event(EventType.AFTER_PULL_TASK, fl_ctx)
        result = self._runner._process_task(TaskAssignment(task["name"], task_id, data), fl_ctx)
        code = result.get_return_code() or ReturnCode.OK
        error = self._error_of(code)
        self._runner.fire_event(EventType.BEFORE_SEND_TASK_RESULT, fl_ctx)
        if packed:
            update = {
                **shareables.pack(result, fl_ctx.get_all_public_props()),
                **shareables.figures_of(result),
            }
            update["meta"]["error"] = error
        elif code == ReturnCode.EMPTY_RESULT and AppConstants.SUBMIT_MODEL_NAME in task["meta"]:
            update = {}
        elif error:
            raise Failure(error)
        else:
            update = shareables.to_update(result)
        self._runner.fire_event(EventType.AFTER_SEND_TASK_RESULT, fl_ctx)
        self.raise_failures()
        return update

    def _error_of(self, code: str) -> str | None:
        """Why the task has failed, if it has."""
        swallowed = self.logs.take()
        reasons = [it.text for it in swallowed]
        if self.panic or any(it.in_event_handler for it in swallowed):
            self.raise_failures(reasons)
        if code not in _SUCCESSES:
            return "\n".join(reasons) or f"The result has the return code {code}."
        for reason in reasons:
            self.calls.tell("log", level="error", message=reason)
        return None

    def poll(self, events: list[Any], timeout: float, wantsModel: bool) -> dict[str, Any]:
        """NVFlare's clients report their status as they ask for a task, which this stands for."""
        self._receive_events(events)
        for name, since in list(self._running_for_peers.values()):
            if 0 < timeout < time.monotonic() - since:
                raise Failure(
                    f'The task "{name}" did not finish within {timeout} s. Look for an endless '
                    "loop, or raise --task-timeout."
                )
        fl_ctx = self.engine.new_context()
        self._runner.fire_event(EventType.BEFORE_PULL_TASK, fl_ctx)
        self.raise_failures()
        done = [self._done_for_peers.pop(0) for _ in range(len(self._done_for_peers))]
        public = bytes(fobs.dumps(fl_ctx.get_all_public_props()))
        return {
            "weights": weights_of(self._saves.learnable) if wantsModel else {},
            "meta": {"public": public, "done": done, "modelFile": self._model_file},
        }

    def end(self, swapsIn: bool, seed: int) -> None:
        self._begin(swapsIn, seed)
        self._runner.run_abort_signal.trigger(True)
        self._runner.end_run_events_sequence()
        self.raise_failures()

    def swap_out(self, swapsIn: bool, seed: int) -> None:
        self._begin(swapsIn, seed)
        self.fire(EventType.SWAP_OUT)
        self.stop_messages()
        self.raise_failures()
