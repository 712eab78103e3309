"""What the server and a client have in common: their folder, components, contexts and errors."""

from __future__ import annotations

import argparse
import json
import os
import shutil
from collections.abc import Callable, Sequence
from typing import Any

from nvflare.apis.event_type import EventType
from nvflare.apis.filter import FilterChainType, FilterContextKey, FilterSource
from nvflare.apis.fl_component import FLComponent
from nvflare.apis.fl_context import FLContext, FLContextManager
from nvflare.apis.workspace import Workspace
from nvflare.fuel.utils.config_factory import ConfigFactory
from nvflare.fuel.utils.config_service import ConfigService
from nvflare.private.fed.utils.fed_utils import nvflare_fobs_initialize

from _covey import written
from _covey.host import classes
from _covey.host.analytics import Analytics
from _covey.host.calls import Calls
from _covey.host.engine import ClientEngine, ServerEngine
from _covey.host.errors import Failure, describe
from _covey.host.logs import Logs
from _covey.host.messages import Messages
from _covey.host.stand_ins import STAND_INS, CoveyFilter
from nvflare.apis.fl_constant import (
    FilterKey,
    FLContextKey,
    ProcessType,
    ReservedKey,
    SystemConfigs,
)

JOB_ID = "simulate_job"


class _Workspace(Workspace):
    """A site's folder, without the startup kit that NVFlare's own class insists on."""

    def __init__(self, root: str, site: str) -> None:
        self.root_dir, self.site_name, self.config_folder = root, site, "config"
        self.result_root = self.audit_root = self.log_root = None


class _Listener(FLComponent):
    def __init__(self, handle: Callable[[str, Any], None]) -> None:
        super().__init__()
        self.handle_event = handle


def _copy_app(config: dict[str, Any], target: str, workspace: str) -> None:
    """Classes read their data from the app's copy and write their results there."""
    app = config["app"]

    def ignored(folder: str, names: list[str]) -> list[str]:
        # The folder of a job that is given as an object may be any folder at all.
        if folder == app and not config.get("file"):
            return [name for name in names if name not in ("custom", "config")]
        return [
            name
            for name in names
            if name.startswith(".")
            or name == "__pycache__"
            or not os.path.exists(path := os.path.join(folder, name))
            or os.path.exists(os.path.join(path, ".covey"))
            or os.path.samefile(path, workspace)
        ]

    def copy(source: str, path: str) -> None:
        # A file that is there already is the user's, or the result of a class.
        if not os.path.lexists(path):
            shutil.copyfile(source, path)

    complete = os.path.join(target, ".copied")
    if not os.path.exists(complete):
        shutil.copytree(app, target, ignore=ignored, copy_function=copy, dirs_exist_ok=True)
        for folder, _, _ in os.walk(target):
            os.chmod(folder, os.stat(folder).st_mode | 0o700)
        copy(os.devnull, complete)


def peer_context(name: str, public: dict[str, Any] | None = None) -> Any:
    context = FLContext()
    context.set_public_props(
        {ReservedKey.IDENTITY_NAME: name, ReservedKey.RUN_NUM: JOB_ID, **(public or {})}
    )
    return context


class Site:
    def __init__(self, calls: Calls) -> None:
        self.calls = calls
        self.logs = Logs(calls)
        # The reason of the first `system_panic`.
        self.panic: str | None = None
        # Every component by its key, with stand-ins for Covey's.
        self.built: dict[str, Any] = {}
        nvflare_fobs_initialize()

    def open(self, config: dict[str, Any], name: str, run_dir: str, roles: dict[str, str]) -> None:
        """Makes the site's folder and builds its components."""
        self.config, self.name, self._roles = config, name, roles
        home = os.path.dirname(run_dir)
        written.follow(os.path.dirname(home))
        self.workspace = _Workspace(home, name)
        app_root = self.workspace.get_app_dir(JOB_ID)
        _copy_app(config, app_root, os.path.dirname(home))
        os.chdir(home)
        classes.allow_paths_from_app(config["app"])

        on_server = name == "server"
        self.engine = (ServerEngine if on_server else ClientEngine)(self)
        meta = self._job_meta()
        with open(self.workspace.get_job_meta_path(JOB_ID), "w", encoding="utf-8") as file:
            json.dump(meta, file, indent=2, default=str)
        args = argparse.Namespace(
            job_id=JOB_ID,
            workspace=home,
            client_name=name,
            config_folder="config",
            env=os.path.join("config", "environment.json"),
            secure_train=False,
            set=[],
            train_config="",
            client_config="",
            log_dir=None,
            log_config=None,
            local_rank=0,
        )
        self.contexts = FLContextManager(
            engine=self.engine,
            identity_name=name,
            job_id=JOB_ID,
            private_stickers={
                FLContextKey.APP_ROOT: app_root,
                FLContextKey.ARGS: args,
                FLContextKey.WORKSPACE_OBJECT: self.workspace,
                FLContextKey.WORKSPACE_ROOT: home,
                FLContextKey.JOB_META: meta,
                FLContextKey.SECURE_MODE: False,
                FLContextKey.SIMULATE_MODE: True,
                FLContextKey.CLIENT_NAME: name,
                FLContextKey.CURRENT_JOB_ID: JOB_ID,
                FLContextKey.PROCESS_TYPE: ProcessType.SERVER_JOB
                if on_server
                else ProcessType.CLIENT_JOB,
            },
        )
        ConfigService.initialize(section_files={}, config_path=[app_root], parsed_args=args)
        variables = classes.restore_numbers(config["variables"], "", config.get("file"))
        ConfigService.add_section(SystemConfigs.APPLICATION_CONF, variables)
        self.messages = Messages(self.engine, os.path.dirname(home), name, config["peers"])
        self.analytics = Analytics(self)
        self.engine.handlers += [self.analytics, _Listener(self.handle_event)]
        self._build_all()

    def _job_meta(self) -> dict[str, Any]:
        meta: dict[str, Any] = {}
        if self.config.get("file"):
            try:
                path = os.path.join(os.path.dirname(self.config["app"]), "meta.json")
                meta = ConfigFactory.load_config(path).to_dict()
            except Exception:
                # A bare app has no meta.json, and Covey reads some that NVFlare cannot.
                meta = {}
        clients = [client.to_dict() for client in self.engine.all_clients]
        return {**meta, "name": self.config["jobName"], "job_id": JOB_ID, "job_clients": clients}

    def _build_all(self) -> None:
        file = self.config.get("file")
        for component in self.config["components"]:
            key, path = component["key"], component.get("path")
            try:
                if path:
                    args = classes.restore_numbers(component["args"], f"{key}.args", file)
                    self.built[key] = self._build(path, args)
                else:
                    self._stand_in(key)
            except Exception as error:
                place = f"{file}: {key}" if file else key
                raise Failure(
                    f"{place}: the constructor of {path} failed\n{describe(error)}"
                ) from None
            if component.get("id"):
                self.engine.components[component["id"]] = self.built[key]

    def _stand_in(self, key: str) -> Any:
        if key not in self.built:
            self.built[key] = STAND_INS[self._roles[key]](self, key)
            self.engine.add_handler(self.built[key])
        return self.built[key]

    def _build(self, path: str, args: dict[str, Any]) -> Any:
        cls = classes.find_class(path)
        args = dict(args) if self.config.get("file") else classes.restore_floats(cls, args)
        for name, value in args.items():
            if isinstance(value, dict) and "$covey" in value:
                args[name] = self._stand_in(value["$covey"])
            elif classes.class_path_in(value):
                args[name] = self.build_spec(value)
        component = cls(**args)
        self.engine.add_handler(component)
        return component

    def build_spec(self, spec: dict[str, Any]) -> Any:
        if not spec or spec.get("disabled") is True:
            return None
        path = spec.get("path") or spec.get("class_path") or spec["name"]
        return self._build(path, classes.arguments_in(spec))

    def filter_table(self, table: str) -> dict[str, list[Any]]:
        """The `task` or the `result` filters, by task and direction."""
        chain_type = (
            FilterChainType.TASK_DATA_CHAIN
            if table == "task"
            else FilterChainType.TASK_RESULT_CHAIN
        )
        chains = {}
        for chain in (it for it in self.config["filters"] if it["table"] == table):
            filters = [self.built[key] for key in chain["keys"]]
            for it in filters:
                it.set_prop(FilterContextKey.CHAIN_TYPE, chain_type)
                it.set_prop(FilterContextKey.SOURCE, FilterSource.JOB)
                if isinstance(it, CoveyFilter):
                    it.filters_tasks = table == "task"
            directions = ("in", "out") if chain["direction"] == "inout" else (chain["direction"],)
            for task in chain["tasks"]:
                chains.update({task + FilterKey.DELIMITER + way: filters for way in directions})
        return chains

    def has_covey_result_filters(self) -> bool:
        return any(
            isinstance(it, CoveyFilter) and not it.filters_tasks for it in self.built.values()
        )

    def adopt_runner(self, runner: Any, abort_signal: Any) -> None:
        """The runner gets no events: it would only log a panic, which is reported as the error."""
        self._abort_signal = abort_signal
        fl_ctx = self.engine.new_context()
        fl_ctx.set_prop(FLContextKey.RUNNER, runner, private=True, sticky=True)
        fl_ctx.set_prop(ReservedKey.RUN_ABORT_SIGNAL, abort_signal, private=True, sticky=True)
        if self.config["peers"]:
            from nvflare.apis.utils.reliable_message import ReliableMessage

            ReliableMessage.enable(fl_ctx)

    def stop_messages(self) -> None:
        self.engine.shutdown_streamer()
        if self.config["peers"]:
            from nvflare.apis.utils.reliable_message import ReliableMessage

            ReliableMessage.shutdown()

    def fire(self, *events: str) -> None:
        fl_ctx = self.engine.new_context()
        for event in events:
            self.analytics.fire_event(event, fl_ctx)

    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        if event_type == EventType.FATAL_SYSTEM_ERROR:
            origin = fl_ctx.get_prop(FLContextKey.EVENT_ORIGIN) or "A class"
            reason = fl_ctx.get_prop(FLContextKey.EVENT_DATA)
            causes = [swallowed.text for swallowed in self.logs.take()]
            self.panic = self.panic or "\n".join([*causes, f"{origin} stopped the run: {reason}"])
            self._abort_signal.trigger(True)

    def raise_failures(self, earlier: Sequence[str] = ()) -> None:
        """Reports, once, a panic and the exceptions that NVFlare has swallowed."""
        panic, self.panic = self.panic, None
        # What is raised after a panic is only its consequence.
        swallowed = [it.text for it in self.logs.take()]
        reasons = [*earlier, *([panic] if panic else swallowed)]
        if reasons:
            raise Failure("\n".join(reasons))

    def send_event(self, event_type: str, data: Any) -> None:
        """Passes a federated event on to the other side."""
        raise NotImplementedError

    def sent_weights(self) -> dict[str, Any]:
        """The model that the server has sent out last."""
        raise NotImplementedError
