"""The server's Python classes. Covey's end is lib/components/python/server_host.ts."""

from __future__ import annotations

import os
import time
from types import SimpleNamespace
from typing import Any

from nvflare.apis.event_type import EventType
from nvflare.app_common.app_event_type import AppEventType
from nvflare.private.fed.server.server_runner import ServerRunner, ServerRunnerConfig

from _covey.host import shareables
from _covey.host.analytics import encode_event
from _covey.host.calls import Calls
from _covey.host.errors import Failure, describe
from _covey.host.peers import Peers
from _covey.host.rounds import Rounds
from _covey.host.saves import Saves, changed_files, list_files, weights_of
from _covey.host.scheduler import Clock, Scheduler, real_sleep
from _covey.host.served import ServedSite
from _covey.host.site import JOB_ID
from nvflare.apis.fl_constant import FedEventHeader
from nvflare.app_common.app_constant import AppConstants

# NVFlare's events that Covey's own components hear too. Rounds' events come from `Rounds`.
_SHARED_EVENTS = {
    getattr(AppEventType, name): name
    for name in ("BEFORE_AGGREGATION", "AFTER_AGGREGATION", "GLOBAL_BEST_MODEL_AVAILABLE")
}


class Host(ServedSite):
    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        self.clock = Clock()
        # By client: the public properties of its context, and the events that wait for it.
        self.public_props: dict[str, dict[str, Any]] = {}
        self.events_for: dict[str, list[dict[str, Any]]] = {}
        self.last_sent: Any = None
        self.scheduler: Scheduler | None = None
        self._ignored_errors = 0
        self._has_model_file = False
        # Before any class is imported, so that `from time import sleep` gives this too.
        time.sleep = self._sleep

    def _sleep(self, seconds: Any, /) -> None:
        (self.scheduler.sleep if self.scheduler else real_sleep)(seconds)

    def start(
        self, config: dict[str, Any], runDir: str, roles: dict[str, str], watchesModel: bool
    ) -> None:
        self.open(config, "server", runDir, roles)
        self.hosted_clients = set(config["hostedClients"])
        self._run_dir, self._watches_model = runDir, watchesModel
        self._files_at_start = list_files(runDir)
        self._saves = Saves(self.built.values(), runDir, self.announce_model)
        self._peers = Peers(self)
        self._schedulers = {}
        for component in config["components"]:
            if component.get("path") and "workflow" in component["kinds"]:
                self._schedulers[component["key"]] = scheduler = Scheduler(self)
                self.built[component["key"]].set_communicator(scheduler)
        tables = self.filter_table("task"), self.filter_table("result")
        runner_config = ServerRunnerConfig(
            0, 0, [], *tables, self.engine.handlers, self.engine.components
        )
        self.runner = ServerRunner(runner_config, JOB_ID, self.engine)
        self.adopt_runner(self.runner, self.runner.abort_signal)
        self.fire(EventType.START_RUN)
        self.raise_failures()
        self.runner.status = "started"
        self.messages.listen()

    def announce_model(self, path: str) -> None:
        self._has_model_file = True
        self.calls.tell("announce", what="model", path=path)

    def _global_model(self) -> dict[str, Any]:
        return weights_of(self.engine.new_context().get_prop(AppConstants.GLOBAL_MODEL))

    def _watched_model(self) -> dict[str, Any] | None:
        """The newest model: a controller may save one without making it the context's."""
        if not self._watches_model:
            return None
        saved, self._saves.fresh = self._saves.fresh, False
        return (weights_of(self._saves.learnable) if saved else self._global_model()) or None

    def sent_weights(self) -> dict[str, Any]:
        return shareables.arrays_in(getattr(shareables.dxo_in(self.last_sent), "data", None))

    def run_workflow(self, key: str, now: float, round: int) -> dict[str, Any] | None:
        """Gives the final model, if it is one of tensors."""
        workflow_id = next(it["id"] for it in self.config["components"] if it["key"] == key)
        self.clock.now = now
        self._follows_python_workflow = True
        self.rounds = Rounds(self.calls, self._watched_model)
        self.scheduler = self._schedulers[key]
        self.runner.config.workflows = [SimpleNamespace(id=workflow_id, controller=self.built[key])]
        self.runner.current_wf_index = 0
        self._saves.learnable = None
        try:
            if self.config["peers"]:
                self._peers.poll()
            self.runner._execute_run()
            if self.panic:
                self.raise_failures()
            self.report_swallowed()
            peers_model = self._peers.finish() if self.config["peers"] else None
            self.rounds.finish()
        finally:
            self.scheduler = None
        return weights_of(self._saves.learnable) or peers_model or self._global_model() or None

    def reply(self, site: str, seconds: float, update: dict[str, Any] | None) -> None:
        assert self.scheduler
        self.scheduler.receive(site, seconds, update)

    def polled(self, site: str, update: dict[str, Any]) -> None:
        self._peers.receive(site, update)

    def wait_for_peers(self, seconds: float) -> None:
        (self._peers.wait if self.config["peers"] and not self.panic else real_sleep)(seconds)

    def notice(self, site: str, notice: dict[str, Any]) -> None:
        self.analytics.receive(site, notice)

    def send_event(self, event_type: str, data: Any) -> None:
        for site in data.get_header(FedEventHeader.TARGETS) or self.hosted_clients:
            if site in self.hosted_clients:
                self.events_for.setdefault(site, []).append(encode_event(event_type, data))

    def stop(self, error: Exception) -> None:
        """Ends the workflow for a failure that is none of its own."""
        self.panic = self.panic or describe(error)
        self.runner.abort_signal.trigger(True)

    def report_swallowed(self) -> None:
        """The workflow goes on after these, as under NVFlare, but the run will not pass as good."""
        for swallowed in [] if self.panic else self.logs.take():
            self._ignored_errors += 1
            self.calls.tell("log", level="error", message=swallowed.text)

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        super().handle_event(event_type, fl_ctx)
        if self.scheduler is None or self.panic:
            return
        if event_type == AppEventType.ROUND_DONE:
            self.rounds.finish()
        elif event_type in _SHARED_EVENTS and self._watches_model:
            model = self._global_model() or None
            self.calls.call("fire", True, event=_SHARED_EVENTS[event_type], model=model)

    def event(self, event: str, round: int, numRounds: int, model: Any, update: Any) -> None:
        if event.endswith("WORKFLOW") and self._schedulers:
            # NVFlare's runner fires these around a Python workflow.
            return
        if event == "END_RUN":
            self.runner.check_end_run_readiness(self.engine.new_context())
        super().event(event, round, numRounds, model, update)
        if event == "END_RUN":
            self._announce_results()
            if self._ignored_errors:
                raise Failure(
                    "The server's classes raised exceptions, which NVFlare's workflow went on "
                    "after, so the results cannot be trusted. The errors are above and in the log."
                )

    def _announce_results(self) -> None:
        written = changed_files(self._run_dir, self._files_at_start)
        best = [path for path in written if os.path.basename(path).startswith("best")]
        # A file of `{}` has no results.
        written = [path for path in written if os.path.getsize(path) > 2]
        scores = [path for path in written if path.endswith("cross_val_results.json")]
        others = (
            [] if self._has_model_file else [path for path in written if path.endswith(".json")]
        )
        for what, paths in (("best model", best), ("validation", scores), ("results", others)):
            if paths and not (what == "results" and scores):
                self.calls.tell("announce", what=what, path=paths[0])
