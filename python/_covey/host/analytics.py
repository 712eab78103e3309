"""Carries analytics and federated events between a site's Python classes and Covey.

They travel as Covey's notices, beside a task's result, so the server gets them in a fixed order.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from nvflare.apis.fl_component import FLComponent
from nvflare.apis.shareable import Shareable
from nvflare.apis.utils.analytix_utils import create_analytic_dxo
from nvflare.fuel.utils import fobs

from _covey.host.shareables import dxo_in
from _covey.values import to_analytics
from nvflare.apis.analytix import ANALYTIC_EVENT_TYPE, AnalyticsDataType, TrackConst
from nvflare.apis.dxo import DataKind
from nvflare.apis.fl_constant import EventScope, FedEventHeader, FLContextKey, ReservedKey

if TYPE_CHECKING:
    from _covey.host.site import Site

FED_ANALYTICS = f"fed.{ANALYTIC_EVENT_TYPE}"
# Marks analytics that Covey has, since one record may be fired as several events.
_RECORDED = "covey_recorded"
_SHOWN_TYPES = ("SCALAR", "SCALARS", "METRIC", "METRICS", "TEXT", "IMAGE")


def _from_summary(summary: dict[str, Any]) -> Any:
    """What a script or one of Covey's components has logged, as NVFlare's analytics."""
    kind = AnalyticsDataType(summary.get("logged", summary["type"]))
    step = {TrackConst.GLOBAL_STEP_KEY: summary["step"]} if summary.get("step") is not None else {}
    data = create_analytic_dxo(summary["tag"], summary["value"], kind, **step).to_shareable()
    data.set_header(_RECORDED, True)
    return data


class Analytics(FLComponent):
    def __init__(self, site: Site) -> None:
        super().__init__()
        self._site = site

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        data = fl_ctx.get_prop(FLContextKey.EVENT_DATA)
        if not isinstance(data, Shareable) or data.get_header(FedEventHeader.DIRECTION) == "in":
            return
        # A context keeps the data of an earlier event, and warnings are fired as analytics too.
        is_analytics = event_type.endswith(ANALYTIC_EVENT_TYPE)
        if is_analytics and not data.get_header(_RECORDED):
            data.set_header(_RECORDED, True)
            self._record(data)
        is_federated = fl_ctx.get_prop(FLContextKey.EVENT_SCOPE) == EventScope.FEDERATION
        if is_federated and not (event_type == FED_ANALYTICS and self._site.name != "server"):
            self._site.send_event(event_type, data)

    def _record(self, data: Any) -> None:
        dxo, calls = dxo_in(data), self._site.calls
        if dxo is None or dxo.data_kind != DataKind.ANALYTIC:
            return
        on_client = self._site.name != "server"
        if on_client:
            self._site.send_event(FED_ANALYTICS, data)
        kind = getattr(dxo.get_meta_prop(TrackConst.DATA_TYPE_KEY), "value", None)
        if kind not in _SHOWN_TYPES:
            return
        step = dxo.data.get(TrackConst.GLOBAL_STEP_KEY)
        logged = dxo.data[TrackConst.TRACK_KEY], dxo.data[TrackConst.TRACK_VALUE]
        for form, tag, value, *_ in to_analytics(*logged, kind):
            if form == "SCALAR":
                calls.tell("metric", name=tag, value=value)
            if on_client:
                at = {} if step is None else {"step": int(step)}
                summary = {"type": form, "tag": tag, "value": value, **at}
                calls.tell("notice", analytics=summary, sentAsEvent=True)

    def show_locally(self, notice: dict[str, Any]) -> None:
        """Lets a client's own receivers see what its script has logged."""
        if "analytics" in notice:
            self._fire_event(
                ANALYTIC_EVENT_TYPE, _from_summary(notice["analytics"]), EventScope.LOCAL
            )

    def receive(self, sender: str, notice: dict[str, Any]) -> None:
        """Fires what another site has sent."""
        if "fedEvent" in notice:
            event_type, data = fobs.loads(notice["fedEvent"])
        elif "analytics" in notice and not notice.get("sentAsEvent"):
            event_type, data = FED_ANALYTICS, _from_summary(notice["analytics"])
        else:
            return
        data.set_header(FedEventHeader.DIRECTION, "in")
        data.set_header(FedEventHeader.EVENT_TYPE, event_type)
        data.set_header(FedEventHeader.ORIGIN, sender)
        data.set_peer_props({ReservedKey.IDENTITY_NAME: sender})
        self._fire_event(event_type, data, EventScope.FEDERATION)

    def _fire_event(self, event_type: str, data: Any, scope: str) -> None:
        fl_ctx = self._site.engine.new_context()
        fl_ctx.set_prop(FLContextKey.EVENT_DATA, data, private=True, sticky=False)
        fl_ctx.set_prop(FLContextKey.EVENT_SCOPE, scope, private=True, sticky=False)
        self._site.engine.fire_event(event_type, fl_ctx)


def encode_event(event_type: str, data: Any) -> dict[str, Any]:
    return {"fedEvent": bytes(fobs.dumps([event_type, data]))}
