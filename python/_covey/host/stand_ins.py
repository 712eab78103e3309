"""NVFlare components that stand in for Covey's own, so that Python classes can use those."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from nvflare.apis.executor import Executor
from nvflare.apis.filter import Filter
from nvflare.apis.shareable import Shareable
from nvflare.app_common.abstract.learnable_persistor import LearnablePersistor
from nvflare.app_common.abstract.model import ModelLearnableKey, make_model_learnable
from nvflare.app_common.abstract.shareable_generator import ShareableGenerator
from nvflare.app_common.aggregators.model_aggregator import ModelAggregator
from nvflare.app_common.app_event_type import AppEventType
from nvflare.app_common.utils.fl_model_utils import FLModelUtils

from _covey.host import shareables
from _covey.host.errors import Failure
from _covey.values import to_weights
from nvflare.apis.dxo import DXO, DataKind
from nvflare.apis.fl_constant import FLContextKey, ReturnCode
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType
from nvflare.app_common.app_constant import AppConstants

if TYPE_CHECKING:
    from _covey.host.site import Site

# In a context: the task as it was sent, for Covey's result filters.
SENT_TASK = "covey_sent_task"


class _StandIn:
    def __init__(self, site: Site, key: str) -> None:
        super().__init__()
        self._site, self._key = site, key

    def _call(self, method: str, **args: Any) -> Any:
        serving = self._site.name == "server"
        return self._site.calls.call(method, serving, key=self._key, **args)


def _global_weights(fl_ctx: Any) -> Any:
    return (fl_ctx.get_prop(AppConstants.GLOBAL_MODEL) or {}).get(ModelLearnableKey.WEIGHTS) or {}


def _sender(fl_ctx: Any) -> str:
    return str(fl_ctx.get_peer_context().get_identity_name())


class CoveyExecutor(_StandIn, Executor):
    def execute(self, task_name: str, shareable: Any, fl_ctx: Any, abort_signal: Any) -> Any:
        update, notices = self._call("execute", task=shareables.to_task(task_name, shareable))
        for notice in notices:
            self._site.analytics.show_locally(notice)
        return shareables.from_update(update, shareable)


class CoveyFilter(_StandIn, Filter):
    filters_tasks = True

    def process(self, shareable: Any, fl_ctx: Any) -> Any:
        if shareable.get_return_code() not in (ReturnCode.OK, ReturnCode.EARLY_TERMINATION):
            return shareable
        name = fl_ctx.get_prop(FLContextKey.TASK_NAME) or ""
        site = _sender(fl_ctx) if self._site.name == "server" else self._site.name
        if self.filters_tasks:
            changed = self._call("filterTask", site=site, task=shareables.to_task(name, shareable))
        else:
            task = fl_ctx.get_prop(SENT_TASK) or shareables.to_task(name, Shareable())
            update = shareables.to_update(shareable)
            changed = self._call("filterResult", site=site, update=update, task=task)
        return shareables.with_changes(shareable, changed)


class CoveyAggregator(_StandIn, ModelAggregator):
    _has_model = False

    def accept(self, shareable: Any, fl_ctx: Any) -> bool:
        self.fl_ctx = fl_ctx
        self._accept(shareable, _sender(fl_ctx))
        return True

    def accept_model(self, model: Any) -> None:
        self._accept(FLModelUtils.to_shareable(model), model.meta["client_name"])

    def _accept(self, shareable: Any, site: str) -> None:
        update = shareables.to_update(shareable)
        if update["weights"]:
            model = None if self._has_model else self._site.sent_weights()
            self._has_model = True
            self._call("accept", site=site, update=update, model=model)

    def aggregate_model(self) -> Any:
        self._has_model = False
        aggregate = self._call("aggregate")
        kind = ParamsType.DIFF if aggregate.get("kind") == "WEIGHT_DIFF" else ParamsType.FULL
        weights = shareables.like(aggregate["weights"], _global_weights(self.fl_ctx))
        return FLModel(params=weights, params_type=kind)

    def reset_stats(self) -> None:
        """Covey's aggregators forget their updates as they aggregate."""


class CoveyPersistor(_StandIn, LearnablePersistor):
    def load(self, fl_ctx: Any) -> Any:
        return make_model_learnable(self._call("load"), {})

    def save(self, learnable: Any, fl_ctx: Any) -> None:
        self._call("save", model=to_weights(learnable[ModelLearnableKey.WEIGHTS]))


class CoveyAlgorithm(_StandIn, ShareableGenerator):
    def learnable_to_shareable(self, model: Any, fl_ctx: Any) -> Any:
        weights = model[ModelLearnableKey.WEIGHTS]
        meta = self._call("taskMeta", model=to_weights(weights))
        return DXO(DataKind.WEIGHTS, weights, meta).to_shareable()

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        accepted = fl_ctx.get_prop(AppConstants.AGGREGATION_ACCEPTED)
        if event_type == AppEventType.AFTER_CONTRIBUTION_ACCEPT and accepted:
            update = shareables.to_update(fl_ctx.get_prop(AppConstants.TRAINING_RESULT))
            self._call("observe", site=_sender(fl_ctx), update=update)

    def shareable_to_learnable(self, shareable: Any, fl_ctx: Any) -> Any:
        update, model = shareables.to_update(shareable), _global_weights(fl_ctx)
        aggregate = {"weights": update["weights"], "kind": update["kind"]}
        weights = self._call("step", aggregate=aggregate, model=to_weights(model))
        return make_model_learnable(shareables.like(weights, model), {})


class CoveyComponent:
    """Any other component. Python can tell that it is there, but cannot call it."""

    def __init__(self, _site: Site, key: str) -> None:
        self._key = key

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Failure(
            f"Python cannot use `{name}` of {self._key}, which Covey runs. It can call Covey's "
            "executors, filters, aggregators, persistors and algorithms."
        )


STAND_INS = {
    "executor": CoveyExecutor,
    "filter": CoveyFilter,
    "aggregator": CoveyAggregator,
    "persistor": CoveyPersistor,
    "algorithm": CoveyAlgorithm,
    "component": CoveyComponent,
}
