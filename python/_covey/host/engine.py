"""What `fl_ctx.get_engine()` gives a class: its site's components, events, files and messages."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from nvflare.apis.client import Client
from nvflare.apis.fl_component import FLComponent
from nvflare.apis.server_engine_spec import ServerEngineSpec
from nvflare.apis.streaming import StreamableEngine
from nvflare.apis.utils.event import fire_event_to_components
from nvflare.private.aux_runner import AuxMsgTarget
from nvflare.private.fed.client.client_engine_executor_spec import ClientEngineExecutorSpec

if TYPE_CHECKING:
    from _covey.host.site import Site


def _make_client(name: str) -> Any:
    client = Client(name, name)
    client.set_fqcn(name)
    client.set_fqsn(name)
    client.set_is_leaf(True)
    return client


class _Engine:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._clients = {name: _make_client(name) for name in site.config["clients"]}
        self.all_clients = list(self._clients.values())
        self.components: dict[str, Any] = {}
        self.handlers: list[Any] = []

    def new_context(self) -> Any:
        return self._site.contexts.new_context()

    def fire_event(self, event_type: str, fl_ctx: Any) -> None:
        fire_event_to_components(event_type, self.handlers, fl_ctx)

    def get_component(self, component_id: str) -> Any:
        return self.components.get(component_id)

    def get_all_components(self) -> dict[str, Any]:
        return self.components

    def add_component(self, component_id: str, component: Any) -> None:
        if component_id in self.components:
            raise ValueError(f"There is a component with the id {component_id} already.")
        self.components[component_id] = component
        self.add_handler(component)

    def add_handler(self, component: Any) -> None:
        if isinstance(component, FLComponent) and all(it is not component for it in self.handlers):
            self.handlers.append(component)

    def build_component(self, config_dict: dict[str, Any]) -> Any:
        return self._site.build_spec(config_dict)

    def get_workspace(self) -> Any:
        return self._site.workspace

    def get_widget(self, widget_id: str) -> None:
        """Covey has none of the widgets that serve NVFlare's admin console."""

    def get_cell(self) -> None:
        """There is no network."""

    def get_clients(self) -> list[Any]:
        return list(self.all_clients)

    def get_participating_clients(self) -> dict[str, Any]:
        return dict(self._clients)

    def get_client_from_name(self, client_name: str) -> Any:
        return self._clients.get(client_name)

    def get_client_name_from_token(self, token: str) -> str:
        return token if token in self._clients else ""

    def persist_components(self, fl_ctx: Any, completed: bool) -> None:
        """NVFlare's snapshots are for a server that takes over from another."""

    def sync_clients_from_main_process(self) -> None:
        """The clients never change."""

    def update_job_run_status(self) -> None:
        """There is no job store."""

    def register_aux_message_handler(self, topic: str, message_handle_func: Any) -> None:
        self._site.messages.register_aux_message_handler(topic, message_handle_func)

    def _targets(self, names: Any) -> list[Any]:
        if not names:
            names = list(self._clients) if self._site.name == "server" else ["server"]
        elif isinstance(names, str):
            everyone = [name for name in self._clients if name != self._site.name]
            names = everyone if names.upper() == "@ALL" else [names]
        unknown = [name for name in names if name != "server" and name not in self._clients]
        if unknown:
            raise ValueError(
                f"A message is addressed to {unknown[0]}, which is no site of this run."
            )
        return [AuxMsgTarget(name, name) for name in dict.fromkeys(names)]

    def send_aux_request(
        self,
        targets: Any,
        topic: str,
        request: Any,
        timeout: float,
        fl_ctx: Any,
        *_: Any,
        **__: Any,
    ) -> Any:
        messages = self._site.messages
        return messages.send_aux_request(self._targets(targets), topic, request, timeout, fl_ctx)

    def multicast_aux_requests(
        self, topic: str, target_requests: Any, timeout: float, fl_ctx: Any, *_: Any, **__: Any
    ) -> Any:
        requests = [(self._targets(name)[0], it) for name, it in target_requests.items()]
        return self._site.messages.multicast_aux_requests(topic, requests, timeout, fl_ctx)

    @functools.cached_property
    def _streamer(self) -> Any:
        from nvflare.private.stream_runner import ObjectStreamer

        return ObjectStreamer(self._site.messages)

    def stream_objects(
        self, channel: str, topic: str, stream_ctx: Any, targets: Any, *args: Any, **kwargs: Any
    ) -> Any:
        named = dict(zip(("producer", "fl_ctx", "optional", "secure"), args))
        return self._streamer.stream(
            channel, topic, stream_ctx, self._targets(targets), **named, **kwargs
        )

    def register_stream_processing(self, *args: Any, **kwargs: Any) -> None:
        self._streamer.register_stream_processing(*args, **kwargs)

    def shutdown_streamer(self) -> None:
        if "_streamer" in vars(self):
            self._streamer.shutdown()


def _completed(cls: Any) -> Any:
    """Gives the class its remaining abstract methods, which say that they are not there."""

    def absent(name: str) -> Callable[..., Any]:
        def method(*_: Any, **__: Any) -> Any:
            raise NotImplementedError(
                f"engine.{name}() needs a deployed NVFlare, not a simulation."
            )

        return method

    for name in cls.__abstractmethods__:
        setattr(cls, name, absent(name))
    cls.__abstractmethods__ = frozenset()
    return cls


@_completed
class ServerEngine(_Engine, ServerEngineSpec, StreamableEngine):
    def validate_targets(self, target_names: list[str]) -> tuple[list[Any], list[str]]:
        known = [self._clients[name] for name in target_names if name in self._clients]
        return known, [name for name in target_names if name not in self._clients]


@_completed
class ClientEngine(_Engine, ClientEngineExecutorSpec, StreamableEngine):
    def validate_targets(self, inputs: list[str]) -> tuple[list[str], list[str]]:
        known = [name for name in inputs if name == "server" or name in self._clients]
        return known, [name for name in inputs if name not in known]

    def fire_and_forget_aux_request(self, topic: str, request: Any, fl_ctx: Any, **_: Any) -> Any:
        return self.send_aux_request(None, topic, request, 0, fl_ctx)

    def abort_app(self, job_id: str, fl_ctx: Any) -> None:
        self._site.panic = self._site.panic or "A class called engine.abort_app()."
