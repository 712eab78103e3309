"""Calls from one of Covey's own workflows to the server's Python classes.

Each sets the properties of the context that NVFlare's ScatterAndGather would have set.
"""

from __future__ import annotations

from typing import Any

from nvflare.apis.event_type import EventType
from nvflare.app_common.abstract.model import ModelLearnableKey, make_model_learnable
from nvflare.app_common.app_event_type import AppEventType

from _covey import seeds
from _covey.host import shareables
from _covey.host.calls import Calls
from _covey.host.errors import Failure
from _covey.host.site import Site, peer_context
from _covey.values import to_weights
from nvflare.apis.dxo import DXO, DataKind
from nvflare.apis.fl_constant import FilterKey, FLContextKey, ReturnCode
from nvflare.app_common.app_constant import AppConstants


class ServedSite(Site):
    def __init__(self, calls: Calls) -> None:
        super().__init__(calls)
        self._num_rounds = 0
        self._follows_python_workflow = False
        # The global model as the persistor has loaded it, whose types and meta it expects back.
        self._loaded: Any = {}

    def _learnable(self, model: dict[str, Any]) -> Any:
        weights = shareables.like(model, self._loaded.get(ModelLearnableKey.WEIGHTS))
        return make_model_learnable(weights, self._loaded.get(ModelLearnableKey.META) or {})

    def _context(self, number: int, seed: int | None = None, model: Any = None) -> Any:
        if seed is not None:
            seeds.reseed(seed)
        fl_ctx = self.engine.new_context()
        # A Python workflow sets these by itself, and perhaps as public ones.
        if not self._follows_python_workflow:
            fl_ctx.set_prop(AppConstants.CURRENT_ROUND, number, private=True, sticky=True)
            fl_ctx.set_prop(AppConstants.NUM_ROUNDS, self._num_rounds, private=True, sticky=False)
        if model is not None:
            fl_ctx.set_prop(
                AppConstants.GLOBAL_MODEL, self._learnable(model), private=True, sticky=True
            )
        return fl_ctx

    def _result(self, update: dict[str, Any], number: int, fl_ctx: Any) -> Any:
        """The update as a client's result, with that client as the context's peer."""
        result, peer = shareables.from_update(update), peer_context(update["site"])
        result.add_cookie(AppConstants.CONTRIBUTION_ROUND, number)
        result.set_peer_props(peer.get_all_public_props())
        peer.set_prop(FLContextKey.SHAREABLE, result, private=True)
        fl_ctx.set_peer_context(peer)
        for key in (AppConstants.TRAINING_RESULT, FLContextKey.TASK_RESULT):
            fl_ctx.set_prop(key, result, private=True, sticky=False)
        return result

    def event(self, event: str, round: int, numRounds: int, model: Any, update: Any) -> None:
        self._num_rounds = numRounds
        self._follows_python_workflow &= event != "ROUND_STARTED"
        fl_ctx = self._context(round, model=model)
        if update is not None:
            result = self._result(update, round, fl_ctx)
            if event == "VALIDATION_RESULT_RECEIVED":
                fl_ctx.set_prop(AppConstants.VALIDATION_RESULT, result, sticky=False)
                fl_ctx.set_prop(AppConstants.DATA_CLIENT, update["site"], sticky=False)
                fl_ctx.set_prop(
                    AppConstants.MODEL_OWNER, update["meta"].get("model_owner"), sticky=False
                )
        self.analytics.fire_event(
            getattr(EventType, event, None) or getattr(AppEventType, event), fl_ctx
        )
        if event == "END_RUN":
            self.stop_messages()
        self.raise_failures()

    def accept(self, key: str, round: int, seed: int, update: dict[str, Any]) -> None:
        fl_ctx = self._context(round, seed)
        accepted = self.built[key].accept(self._result(update, round, fl_ctx), fl_ctx)
        if accepted is False:
            message = (
                f"Round {round}: the aggregator did not accept the update from {update['site']}."
            )
            self.calls.tell("log", level="warn", message=message)
        fl_ctx.set_prop(AppConstants.AGGREGATION_ACCEPTED, accepted, private=True, sticky=False)
        self.analytics.fire_event(AppEventType.AFTER_CONTRIBUTION_ACCEPT, fl_ctx)
        self.raise_failures()

    def aggregate(self, key: str, round: int, seed: int) -> dict[str, Any]:
        fl_ctx = self._context(round, seed)
        update = shareables.to_update(self.built[key].aggregate(fl_ctx))
        self.built[key].reset(fl_ctx)
        self.raise_failures()
        return {"weights": update["weights"], "kind": update["kind"]}

    def load(self, key: str, round: int, seed: int) -> dict[str, Any]:
        self._loaded = self.built[key].load(self._context(round, seed)) or {}
        self.raise_failures()
        return to_weights(self._loaded.get(ModelLearnableKey.WEIGHTS) or {})

    def save(self, key: str, round: int, seed: int, model: dict[str, Any]) -> None:
        self.built[key].save(self._learnable(model), self._context(round, seed, model))
        self.raise_failures()

    def step(self, key: str, round: int, seed: int, model: Any, aggregate: Any) -> dict[str, Any]:
        fl_ctx, generator = self._context(round, seed, model), self.built[key]
        sent = shareables.dxo_in(generator.learnable_to_shareable(self._learnable(model), fl_ctx))
        if sent is None or not shareables.same_weights(to_weights(sent.data), model):
            raise Failure(
                f"{type(generator).__name__} changes the model in learnable_to_shareable, and "
                "this workflow sends the model as it is. Use NVFlare's ScatterAndGather."
            )
        shareable = DXO(getattr(DataKind, aggregate["kind"]), aggregate["weights"]).to_shareable()
        learnable = generator.shareable_to_learnable(shareable, fl_ctx)
        self.raise_failures()
        return to_weights(learnable[ModelLearnableKey.WEIGHTS])

    def _filter(self, key: str, name: str, direction: str, shareable: Any, fl_ctx: Any) -> Any:
        fl_ctx.set_prop(FLContextKey.TASK_NAME, name, private=True, sticky=False)
        fl_ctx.set_prop(FLContextKey.FILTER_DIRECTION, direction, private=True, sticky=False)
        filtered = self.built[key].process(shareable, fl_ctx)
        self.raise_failures()
        code = filtered.get_return_code() or ReturnCode.OK
        if code not in (ReturnCode.OK, ReturnCode.EARLY_TERMINATION):
            raise Failure(f"{type(self.built[key]).__name__} gave the return code {code}.")
        return filtered

    def filter_task(self, key: str, round: int, seed: int, task: Any, site: str) -> dict[str, Any]:
        fl_ctx, data = self._context(round, seed), shareables.from_task(task)
        fl_ctx.set_peer_context(peer_context(site))
        fl_ctx.set_prop(FLContextKey.TASK_DATA, data, private=True, sticky=False)
        filtered = shareables.to_task(
            "", self._filter(key, task["name"], FilterKey.OUT, data, fl_ctx)
        )
        others = to_weights(filtered["meta"].pop(shareables.OTHER_PARAMS, {}))
        return {"weights": {**filtered["weights"], **others}, "meta": filtered["meta"]}

    def filter_result(self, key: str, round: int, seed: int, update: Any, name: str) -> Any:
        fl_ctx = self._context(round, seed)
        result = self._result(update, round, fl_ctx)
        return shareables.to_update(self._filter(key, name, FilterKey.IN, result, fl_ctx))
