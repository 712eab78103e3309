"""Carries a Python workflow's tasks to the clients and back, in fixed order and simulated time.

NVFlare's communicator still decides who is due a task and when a task is over, but nothing polls.
Whenever the workflow waits, the scheduler takes a step: it asks for every client's task, has Covey
run them, and submits the results in the clients' order. Covey's end is workflow_run.ts.
"""

from __future__ import annotations

import contextlib
import importlib
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nvflare.apis.controller_spec import TaskCompletionStatus
from nvflare.apis.event_type import EventType
from nvflare.apis.impl.wf_comm_server import WFCommServer
from nvflare.apis.shareable import ReservedHeaderKey, make_reply
from nvflare.private.defs import SpecialTaskName

from _covey.host import shareables
from _covey.host.site import peer_context
from _covey.host.stand_ins import SENT_TASK
from nvflare.apis.fl_constant import FLContextKey, ReturnCode
from nvflare.app_common.app_constant import AppConstants

if TYPE_CHECKING:
    from _covey.host.server import Host

real_sleep = time.sleep

# The modules that read the time to decide about tasks.
_TIMED_MODULES = (
    "controller_spec",
    "impl.any_relay_manager",
    "impl.bcast_manager",
    "impl.send_manager",
    "impl.seq_relay_manager",
    "impl.wf_comm_server",
)
# NVFlare takes a time of 0 for none at all.
_EPOCH = 1024.0
# So that a deadline has passed once the clock is moved to it, in spite of rounding.
_TICK = 1e-9
# Real seconds: how often a busy workflow is looked at, and how long its tasks may wait for it.
_WATCH_INTERVAL, _PATIENCE = 0.02, 2.0


class Clock:
    """Stands for the module `time` in NVFlare's modules that decide about tasks."""

    def __init__(self) -> None:
        self.now = 0.0
        for name in _TIMED_MODULES:
            importlib.import_module(f"nvflare.apis.{name}").__dict__["time"] = self

    def time(self) -> float:
        return _EPOCH + self.now

    def __getattr__(self, name: str) -> Any:
        return getattr(time, name)


@dataclass
class _Pending:
    """A task that a client has been sent, and whose result the workflow has not had."""

    name: str
    task_id: str
    data: Any
    # For Covey's result filters.
    plain: dict[str, Any] | None
    arrival: float = float("inf")
    update: dict[str, Any] | None = None


class Scheduler(WFCommServer):
    def __init__(self, host: Host) -> None:
        super().__init__()
        self._host, self._calls, self._clock = host, host.calls, host.clock
        self._pending: dict[str, _Pending] = {}
        self._stepping = threading.Lock()
        self._stepper: int | None = None
        self._last_step = time.monotonic()
        self._flow_thread: int | None = None

    def initialize_run(self, fl_ctx: Any) -> None:
        self._engine = fl_ctx.get_engine()
        self._flow_thread = threading.get_ident()
        threading.Thread(target=self._watch, name="covey-scheduler", daemon=True).start()

    def finalize_run(self, fl_ctx: Any) -> None:
        with self._stepping:
            super().finalize_run(fl_ctx)
            self._all_done = True
            self._give_up_on_ended_tasks()

    def _cleanup_inflight_tensor_downloads(self, fl_ctx: Any) -> None:
        """Nothing is downloaded here, and NVFlare's own method would import PyTorch for nothing."""

    def wait_for_task(self, task: Any, abort_signal: Any) -> None:
        if self._stepper == threading.get_ident():
            raise RuntimeError(
                "A task's callback cannot wait for another task. Send it without waiting."
            )
        while task.is_standing:
            if self._host.panic or (abort_signal and abort_signal.triggered):
                self.cancel_task(task, completion_status=TaskCompletionStatus.ABORTED)
                return
            self._step()

    def sleep(self, seconds: float) -> None:
        """A workflow that sleeps while it has tasks out is waiting for them, so they are run."""
        if threading.get_ident() != self._flow_thread or self._stepper == self._flow_thread:
            real_sleep(seconds)
        elif self._tasks and not self._host.panic:
            self._step()
        else:
            self._host.wait_for_peers(seconds)

    def _watch(self) -> None:
        """Runs the tasks of a workflow that waits on a lock or a queue, or in a loop of its own."""
        while not self._all_done:
            real_sleep(_WATCH_INTERVAL)
            if not self._tasks or self._stepping.locked():
                self._last_step = time.monotonic()
                continue
            frame = sys._current_frames().get(self._flow_thread or 0)
            blocked = frame is not None and frame.f_code.co_filename == threading.__file__
            if blocked or time.monotonic() - self._last_step > _PATIENCE:
                self._step()

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        """Lets one thread at a time deal with the clients. A failure ends the workflow."""
        with self._stepping:
            self._stepper = threading.get_ident()
            try:
                yield
                self._host.report_swallowed()
            except Exception as error:
                self._host.stop(error)
            finally:
                self._stepper = None

    def _step(self) -> None:
        with self.exclusive():
            self._end_finished_tasks()
            if self._tasks and not self._send_due_tasks():
                self._advance_clock()
            self._end_finished_tasks()

    def _end_finished_tasks(self) -> None:
        self.check_tasks()
        self._give_up_on_ended_tasks()

    def show_statuses(self, sites: list[str]) -> None:
        """NVFlare's workflows read a client's status from the context of its request for a task."""
        for site in sites:
            self.fire_event(EventType.BEFORE_PROCESS_TASK_REQUEST, self._context_for(site))

    def _context_for(self, site: str) -> Any:
        fl_ctx = self._engine.new_context()
        fl_ctx.set_peer_context(peer_context(site, self._host.public_props.get(site)))
        return fl_ctx

    def _send_due_tasks(self) -> bool:
        """Sends each idle client its next task. Tasks of one name and round run together."""
        group: tuple[Any, ...] | None = None
        last: dict[str, Any] = {}
        for site in self._host.config["clients"]:
            if site in self._pending or self._host.panic:
                continue
            client, fl_ctx = self._engine.get_client_from_name(site), self._context_for(site)
            name, task_id, data = self._host.runner.process_task_request(client, fl_ctx)
            if name in ("", SpecialTaskName.TRY_AGAIN, SpecialTaskName.END_RUN):
                continue
            content = self._encode(site, name, data, fl_ctx)
            if group != (name, shareables.round_of(data)):
                if group:
                    self._calls.call("runTasks", True, name=group[0])
                group, last = (name, shareables.round_of(data)), {}
                self._host.rounds.enter(*group[1])
            weights = content["weights"]
            plain = (
                shareables.to_task(name, data) if self._host.has_covey_result_filters() else None
            )
            self._pending[site] = _Pending(name, task_id, data, plain)
            self._host.last_sent = data
            if last and shareables.same_weights(weights, last):
                del content["weights"]
            last = (
                weights
                if shareables.is_packed(content)
                else {k: v.copy() for k, v in weights.items()}
            )
            self._calls.tell("addTask", site=site, **content)
        if group:
            self._calls.call("runTasks", True, name=group[0])
        return group is not None

    def _encode(self, site: str, name: str, data: Any, fl_ctx: Any) -> dict[str, Any]:
        if site in self._host.hosted_clients:
            content = shareables.pack(data, fl_ctx.get_all_public_props())
            content["meta"]["events"] = self._host.events_for.pop(site, [])
            return content
        task = shareables.to_task(name, data)
        return {key: task[key] for key in ("weights", "meta", "bytes") if key in task}

    def receive(self, site: str, seconds: float, update: dict[str, Any] | None) -> None:
        pending = self._pending[site]
        pending.arrival, pending.update = self._clock.now + seconds, update
        if seconds == 0 and not self._host.panic:
            self._submit(site)

    def _submit(self, site: str) -> None:
        pending, host = self._pending[site], self._host
        if not self._is_awaited(pending):
            return
        del self._pending[site]
        update, data = pending.update, pending.data
        if update is None:
            result = make_reply(ReturnCode.EXECUTION_EXCEPTION)
        elif shareables.is_packed(update):
            result, host.public_props[site] = shareables.unpack(update)
        else:
            result = shareables.from_update(update, data)
        if data.get_cookie_jar():
            result.set_cookie_jar(data.get_cookie_jar())
        result.set_header(ReservedHeaderKey.TASK_NAME, pending.name)
        result.set_header(ReservedHeaderKey.TASK_ID, pending.task_id)

        failed = update is None or (shareables.is_packed(update) and update["meta"]["error"])
        owner = data.get_header(AppConstants.MODEL_OWNER) or data.get_cookie(
            AppConstants.MODEL_OWNER
        )
        record = {
            "as": "failed" if failed else "counted",
            **({"owner": str(owner)} if owner else {}),
        }
        self._calls.tell("record", site=site, **record)

        fl_ctx = self._context_for(site)
        fl_ctx.get_peer_context().set_prop(FLContextKey.SHAREABLE, result, private=True)
        fl_ctx.set_prop(SENT_TASK, pending.plain, sticky=False)
        client = self._engine.get_client_from_name(site)
        host.runner.process_submission(client, pending.name, pending.task_id, result, fl_ctx)

    def _is_awaited(self, pending: _Pending) -> bool:
        client_task = self._client_task_map.get(pending.task_id)
        return client_task is not None and client_task.task.completion_status is None

    def _give_up_on_ended_tasks(self) -> None:
        for site, pending in list(self._pending.items()):
            if not self._is_awaited(pending):
                del self._pending[site]
                outcome = "dropped" if pending.arrival == float("inf") else "late"
                if not self._host.panic:
                    self._calls.tell("record", site=site, **{"as": outcome})

    def _deadlines(self) -> list[float]:
        times = []
        for task in self._tasks:
            if task.timeout:
                times.append(task.schedule_time + task.timeout)
            if reached := task.props.get("__min_resps_received_time"):
                times.append(reached + task.props["__wait_time_after_min_received"])
        return [moment - _EPOCH for moment in times]

    def _advance_clock(self) -> None:
        """Moves to the next arrival or deadline. With neither, nothing could ever end the tasks."""
        arrivals = [pending.arrival for pending in self._pending.values()]
        moment = min([*arrivals, *self._deadlines(), float("inf")])
        if moment == float("inf"):
            self._end_stuck_tasks()
            return
        self._clock.now = max(moment, self._clock.now) + _TICK
        self._calls.call("advanceClock", to=round(moment, 6))
        for site in [site for site, pending in self._pending.items() if pending.arrival <= moment]:
            self._submit(site)

    def _end_stuck_tasks(self) -> None:
        task = self._tasks[0]
        if not self._pending:
            strangers = [it for it in task.targets or () if it not in self._host.config["clients"]]
            why = f"{strangers[0]} is no client of this run" if strangers else "no client is due it"
            self._host.panic = self._host.panic or f'The task "{task.name}" can never end: {why}.'
            self._host.runner.abort_signal.trigger(True)
        # The others have dropped out, and a wait without a deadline ends with the last reply.
        self.cancel_task(task, completion_status=TaskCompletionStatus.CLIENT_DEAD)
