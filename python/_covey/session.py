"""A script's conversation with Covey, whose end of it is lib/components/executors/python_script.ts.

The script says `ready`, and gets a `task`, `end` (the job is over) or `leave` (it is swapped out).
It answers a task with one `result`, and may send `analytics` at any time.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Mapping
from typing import Any

from _covey import seeds
from _covey.channel import Channel, settings
from _covey.values import to_analytics, to_metrics, to_number, to_weights
from nvflare.apis.fl_constant import FLMetaKey
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType

# A main loop that has come round this often on one task is never going to answer it.
_MOST_LAPS = 100


def _to_result(model: FLModel) -> dict[str, Any]:
    if model.params is None and model.metrics is None:
        raise RuntimeError("The FLModel to send has neither params nor metrics.")
    meta = dict(model.meta or {})
    given = meta.pop(FLMetaKey.NUM_STEPS_CURRENT_ROUND, None)
    steps = 1 if given is None else to_number(given)
    if steps is None or not 0 <= steps < float("inf"):
        raise ValueError(f"NUM_STEPS_CURRENT_ROUND is {given!r}. It must be a number, 0 or more.")
    # NVFlare carries metrics under this key, where some scripts put them, or just one number.
    initial = meta.pop(FLMetaKey.INITIAL_METRICS, None)
    metrics: dict[str, float] = {}
    for reported in (model.metrics, initial):
        if isinstance(reported, Mapping):
            metrics.update(to_metrics(reported))
        elif (number := to_number(reported)) is not None:
            meta[FLMetaKey.INITIAL_METRICS] = metrics[FLMetaKey.INITIAL_METRICS] = number
    return {
        "type": "result",
        "weights": {} if model.params is None else to_weights(model.params),
        "kind": "WEIGHT_DIFF" if model.params_type == ParamsType.DIFF else "WEIGHTS",
        "steps": steps,
        "metrics": metrics,
        "meta": meta,
    }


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

    def _to_model(self, task: dict[str, Any]) -> FLModel:
        params = task["weights"]
        if params and self.config["TASK_EXCHANGE"]["exchange_format"] == "pytorch":
            import torch

            params = {name: torch.from_numpy(array) for name, array in params.items()}
        in_round = task["numRounds"] > 0
        return FLModel(
            params=None if FLMetaKey.SUBMIT_MODEL_NAME in task["meta"] else params,
            current_round=task["round"] if in_round else None,
            total_rounds=task["numRounds"] if in_round else None,
            meta={**task["meta"], **self.system_info()},
        )

    def _await_task(self) -> None:
        if self._owes_result:
            raise self._unanswered()
        channel = self._connection()
        channel.send({"type": "ready", "alone": os.environ.get("WORLD_SIZE", "1") == "1"})
        message = channel.receive()
        if message["type"] != "task":
            self._ending = message["type"]
            return
        seeds.reseed(message["seed"])
        self._task_name, self._owes_result, self._laps = message["name"], True, 0
        self._model = self._to_model(message)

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
        model = self._current()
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
        self._connection().send(_to_result(model))
        self._owes_result = False
        if clear_cache:
            self.clear()

    def clear(self) -> None:
        self._model = None

    def shutdown(self) -> None:
        self._model, self._ending = None, "end"

    def system_info(self) -> dict[str, str]:
        return {key: self.config[key] for key in (FLMetaKey.JOB_ID, FLMetaKey.SITE_NAME)}

    def task_name(self, asker: str) -> str:
        """The task under way, or else the last one. Before the first, it waits for that."""
        self._require_first_rank(asker)
        if not self._task_name:
            self._current()
        return self._task_name

    def log(self, tag: str, value: Any, kind: str, step: Any) -> None:
        self._require_first_rank("log")
        at = {} if step is None else {"step": int(step)}
        for form, name, item in to_analytics(tag, value, kind):
            summary = {"type": form, "tag": name, "value": item, **at}
            self._connection().send({"type": "analytics", "summary": summary})
