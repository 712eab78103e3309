"""Follows clients that work among themselves, as in swarm learning, while the server only waits."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Any

from nvflare.fuel.utils import fobs

from _covey.host.scheduler import real_sleep

if TYPE_CHECKING:
    from _covey.host.server import Host

_POLL_INTERVAL = 0.1


class Peers:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._sites = [site for site in host.config["clients"] if site in host.hosted_clients]
        self._done: list[tuple[str, dict[str, Any]]] = []
        self._changed = False
        self._latest_round = -1
        # By client: the file in which it saved its model last.
        self._model_files: dict[str, str] = {}
        self._model: dict[str, Any] = {}

    def poll(self, sites: list[str] | None = None, wants_model: bool = False) -> None:
        """Asks each client for its status, which starts those that are not running yet."""
        host = self._host
        for site in [it for it in self._sites if it in host.events_for]:
            self._send([site], host.events_for.pop(site), False)
        self._send(sites or self._sites, [], wants_model)
        for site, work in sorted(self._done, key=lambda it: it[1]["round"]):
            if work["round"] > self._latest_round:
                self._latest_round = work["round"]
                host.rounds.enter(work["round"], work["numRounds"])
            update = {"site": site, "weights": {}, "kind": "WEIGHTS", "meta": {}}
            figures = {name: work[name] for name in ("steps", "metrics")}
            host.calls.tell("recordPeer", site=site, update={**update, **figures})
        self._done.clear()

    def _send(self, sites: list[str], events: list[Any], wants_model: bool) -> None:
        meta = {"events": events, "wantsModel": wants_model}
        self._host.calls.call("poll", True, sites=sites, meta=meta)

    def receive(self, site: str, update: dict[str, Any]) -> None:
        meta = update["meta"]
        public = fobs.loads(meta["public"])
        self._changed |= public != self._host.public_props.get(site)
        self._host.public_props[site] = public
        self._done += [(site, work) for work in meta["done"]]
        if meta["modelFile"]:
            self._model_files[site] = meta["modelFile"]
        self._model = update["weights"]

    def wait(self, seconds: float) -> None:
        """Sleeps until a client's status has changed, and for `seconds` at most."""
        scheduler, end = self._host.scheduler, time.monotonic() + seconds
        assert scheduler
        self._changed = False
        while True:
            with scheduler.exclusive():
                self.poll()
                scheduler.show_statuses(self._sites)
            if self._changed or self._host.panic or time.monotonic() >= end:
                return
            real_sleep(min(_POLL_INTERVAL, seconds))

    def finish(self) -> dict[str, Any]:
        """Gives the model of the client that saved one last."""
        self.poll()
        self._latest_round = -1
        if not self._model_files:
            return {}
        site = max(self._model_files, key=lambda it: os.path.getmtime(self._model_files[it]))
        self._host.announce_model(self._model_files[site])
        self.poll([site], wants_model=True)
        return self._model
