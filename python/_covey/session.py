"""A script's conversation with Covey, whose end of it is lib/components/executors/python_script.ts.

The script says `ready`, and gets a `task`, `end` (the job is over) or `leave` (it is swapped out).
It answers a task with one `result`, and may send `analytics`, a `notice` for the console or a
`failure` at any time. Whenever it is not waiting for a task, it may ask for its `data`.
"""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from typing import Any

from _covey import crashes, floats, seeds, written
from _covey.channel import Channel, settings
from _covey.exchange import OTHER_PARAMS, to_model, to_result
from _covey.imports import job_modules_mention
from _covey.values import to_analytics
from nvflare.app_common.abstract.fl_model import FLModel

# A main loop that has come round this often on one task is never going to answer it.
_MOST_LAPS = 100
_READERS_OF_MU = ("nvflare.client.lightning", "nvflare.app_opt.lightning")


class Session:
    """What `flare.init()` returns."""

    def __init__(self, rank: str) -> None:
        self.rank = rank
        self.config: dict[str, Any] = settings()
        self._connecting = threading.Lock()
        self._channel: Channel | None = None
        self._task_name = ""
        self._model: FLModel | None = None
        self._owes_result = False
        self._ending: str | None = None
        self._laps = 0
        self._polled = False
        self._format: str = self.config["TASK_EXCHANGE"]["exchange_format"]
        self._task: dict[str, bool] = {}
        self._has_mu = False
        self._results = 0
        self._received_nothing = False
        if rank == "0":
            crashes.watch(self._report_crash)

    def _report_crash(self, error: BaseException, text: str, fatal: bool) -> None:
        # Covey may be gone already, and a forked child cannot talk to it.
        with contextlib.suppress(OSError, RuntimeError):
            if fatal and self._received_nothing and "'NoneType' object" in str(error):
                self._notice(
                    "The script used the None that flare.receive() gives at the end of the job. "
                    "Write its loop as `while flare.is_running():`."
                )
                sys.exit(0)
            self._connection().send({"type": "failure", "traceback": text, "fatal": fatal})

    def _notice(self, text: str) -> None:
        self._connection().send({"type": "notice", "text": text})

    def _require_first_rank(self, what: str) -> None:
        if self.rank != "0":
            raise RuntimeError(f"Only rank 0 can call {what}(), and this is rank {self.rank}.")

    def _connection(self) -> Channel:
        with self._connecting:
            self._channel = self._channel or Channel()
            return self._channel

    def _unanswered(self) -> RuntimeError:
        return RuntimeError(
            f"The script asks for the next task without having answered '{self._task_name}'. "
            "Call flare.send() once for every task."
        )

    def _await_task(self) -> None:
        if self._owes_result:
            raise self._unanswered()
        written.record()
        channel = self._connection()
        channel.send({"type": "ready", "alone": os.environ.get("WORLD_SIZE", "1") == "1"})
        message = channel.receive()
        if message["type"] != "task":
            self._ending = message["type"]
            return
        seeds.reseed(message["seed"])
        self._task_name, self._owes_result, self._laps = message["name"], True, 0
        self._task = {
            "has_weights": bool(message["weights"]),
            "has_data": "data_kind" in message["meta"],
            "mixes": OTHER_PARAMS in message["meta"],
        }
        self._has_mu = bool(message["meta"].get("fedprox_mu"))
        self._model = to_model(message, self._format, self.system_info())

    def _current(self) -> FLModel | None:
        if self._model is None and self._ending is None and self.rank == "0":
            self._await_task()
        if self._ending == "leave":
            # The job goes on, so what follows the script's loop must not run. Files are closed.
            sys.exit(0)
        return self._model

    def is_running(self) -> bool:
        self._polled = True
        # Other ranks get no task. They follow rank 0, and are ended with it.
        return self._current() is not None or self.rank != "0"

    def receive(self) -> FLModel | None:
        told_already = self._ending is not None and self._polled
        model = self._current()
        self._received_nothing = model is None and not told_already
        self._laps += self._polled and self._owes_result
        self._polled = False
        if self._laps > _MOST_LAPS:
            raise self._unanswered()
        return model

    def send(self, model: FLModel, clear_cache: bool) -> None:
        if self.rank != "0":
            return
        if not self._owes_result:
            raise RuntimeError("There is no task to answer. Call flare.receive() before each send.")
        if self._results == 0 and self._has_mu:
            self._check_mu_is_read()
        result = to_result(model, self._format, **self._task)
        if self.config["meta_returns"]:
            result["meta"] = floats.mark(result["meta"])
        self._connection().send(result)
        self._results += 1
        self._owes_result = False
        if clear_cache:
            self.clear()

    def _check_mu_is_read(self) -> None:
        if not any(map(sys.modules.get, _READERS_OF_MU)) and not job_modules_mention("fedprox_mu"):
            self._notice(
                "fedprox_mu has no effect, since the script never reads it. Add "
                "PTFedProxLoss(get_fedprox_mu(model)) to the script's loss."
            )

    def clear(self) -> None:
        self._model = None

    def shutdown(self) -> None:
        self._model, self._ending = None, "end"

    def load_data(self, split: str) -> Any:
        self._require_first_rank("load_data")
        channel = self._connection()
        channel.send({"type": "data", "split": split})
        answer = channel.receive()
        if "error" in answer:
            raise RuntimeError(answer["error"])
        return answer

    def system_info(self) -> dict[str, str]:
        return {key: self.config[key] for key in ("job_id", "site_name")}

    def task_name(self, asker: str) -> str:
        """The task under way, or else the last one. Before the first, it waits for that."""
        self._require_first_rank(asker)
        if not self._task_name:
            self._current()
        return self._task_name

    def log(self, tag: str, value: Any, kind: str, step: Any) -> None:
        self._require_first_rank("log")
        at = {} if step is None else {"step": int(step)}
        # A receiver such as MLflow's tells these from other text.
        logged = {"logged": kind.rstrip("S")} if kind.startswith(("PARAMETER", "TAG")) else {}
        for form, name, item in to_analytics(tag, value, kind):
            summary = {"type": form, "tag": name, "value": item, **at, **logged}
            self._connection().send({"type": "analytics", "summary": summary})
