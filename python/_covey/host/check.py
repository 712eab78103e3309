"""Imports a job's classes without building them, and says what would stop the run."""

from __future__ import annotations

import difflib
import functools
import inspect
import json
import os
import re
import sys
from typing import Any

from nvflare.apis.impl.task_controller import TaskController

import nvflare
from _covey.host.calls import Calls
from _covey.host.classes import allow_paths_from_app, find_class, nested_classes, parameters_of
from _covey.host.errors import describe, is_nvflares

# For each use: the base class that it needs.
_BASES = {
    "workflow": "nvflare.apis.impl.controller.Controller",
    "executor": "nvflare.apis.executor.Executor",
    "task filter": "nvflare.apis.filter.Filter",
    "result filter": "nvflare.apis.filter.Filter",
    "aggregator": "nvflare.app_common.abstract.aggregator.Aggregator",
    "persistor": "nvflare.app_common.abstract.learnable_persistor.LearnablePersistor",
    "algorithm": "nvflare.app_common.abstract.shareable_generator.ShareableGenerator",
}

# NVFlare's modules that cannot work without its network, and what they need it for.
_NETWORKED = {
    r"app_opt\.xgboost\.histogram_based": "XGBoost's gRPC connections. Tree-based XGBoost works",
    r"app_opt\.flower\.|app_common\.tie\.": "connections to another framework's servers",
    r"app_common\.executors\.ipc_exchanger|fuel\.utils\.pipe\.cell_pipe": "a trainer's connection",
    r"app_common\.executors\.(client_api_)?launcher_executor": "a launched script's connection",
    r"app_common\.executors\.multi_process_executor": "the connections among its processes",
    r"app_opt\.confidential_computing\.": "attestation among sites",
    r"collab\.|edge\.": "its own calls among sites",
}
_PROVISIONED = r"app_opt\.he\.(?!constant)"

# Modules that are imported under another name than pip's.
_PACKAGES = {"sklearn": "scikit-learn", "PIL": "pillow", "cv2": "opencv-python", "yaml": "pyyaml"}

_MESSAGING = re.compile(
    r"\.(send_aux_request|register_(aux_message_handler|stream_processing|request_handler))\("
)


@functools.cache
def _source_of(module: str) -> str:
    try:
        return inspect.getsource(sys.modules[module])
    except (KeyError, OSError, TypeError):
        return ""


class _Verdict:
    """What is found in one config."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._config = config
        self.problems: list[dict[str, Any]] = []
        self.warnings: list[dict[str, Any]] = []
        self.peers = False
        for component in config["components"]:
            if component.get("path"):
                self._check(
                    component["key"], component["path"], component["args"], component["kinds"]
                )

    def _problem(self, key: str, message: str, not_found: bool = False) -> None:
        self.problems.append({"key": key, "message": message, "notFound": not_found})

    def _check(self, key: str, path: str, args: dict[str, Any], kinds: list[str]) -> None:
        for name, inner, inner_args in nested_classes(args):
            self._check(f"{key}.args.{name}", inner, inner_args, [])
        if self._needs_network(key, path, [path]):
            return
        try:
            cls = find_class(path)
        except BaseException as error:
            self._explain_import(key, path, error)
            return
        modules = [base.__module__ for base in getattr(cls, "__mro__", ())]
        if self._needs_network(key, path, modules):
            return
        for base in (find_class(_BASES[kind]) for kind in kinds if kind in _BASES):
            if not (inspect.isclass(cls) and issubclass(cls, base)):
                self._problem(
                    key, f"{path} must be a subclass of {base.__module__}.{base.__name__}."
                )
        if inspect.isabstract(cls):
            lacking = ", ".join(sorted(cls.__abstractmethods__))
            self._problem(key, f"{path} must define {lacking}.")
        self._check_arguments(key, cls, args)
        self._check_messaging(key, path, cls, modules)

    def _needs_network(self, key: str, path: str, modules: list[str]) -> bool:
        for module in modules:
            if re.match(rf"nvflare\.{_PROVISIONED}", module):
                self._problem(
                    key,
                    f"{path} needs the keys of a provisioned NVFlare system. Use the unencrypted "
                    "classes: the model is the same but for rounding.",
                )
                return True
            for pattern, purpose in _NETWORKED.items():
                if re.match(rf"nvflare\.({pattern})", module):
                    self._problem(
                        key,
                        f"{path} needs NVFlare's network, which Covey does not open, "
                        f"for {purpose}.",
                    )
                    return True
        return False

    def _explain_import(self, key: str, path: str, error: BaseException) -> None:
        module, _, name = path.rpartition(".")
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        python = self._config["python"]
        if isinstance(error, LookupError) and not module:
            self._problem(key, str(error), True)
        elif missing and f"{module}.".startswith(f"{missing}."):
            remedy = f"Put it in the app's custom/ folder, or install it for {python}."
            if module.startswith("nvflare."):
                remedy = f"It may belong to another release than NVFlare {nvflare.__version__}."
            self._problem(
                key, f'there is no module "{module}" for the class {name}. {remedy}', True
            )
        elif isinstance(error, AttributeError) and module in sys.modules:
            near = difflib.get_close_matches(name, dir(sys.modules[module]), 1)
            hint = f' Did you mean "{near[0]}"?' if near else ""
            self._problem(key, f'the module "{module}" has no class "{name}".{hint}', not near)
        elif missing and "." not in missing:
            self._problem(
                key,
                f'{path} needs the package "{missing}", which {python} lacks. Run "{python} -m pip '
                f'install {_PACKAGES.get(missing, missing)}", or put the module in custom/.',
            )
        else:
            self._problem(key, f"{path} cannot be imported.\n{describe(error)}")

    def _check_arguments(self, key: str, cls: Any, args: dict[str, Any]) -> None:
        parameters = parameters_of(cls)
        if parameters is None:
            return
        named = {
            n: p for n, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
            for name in [name for name in args if name not in named]:
                near = difflib.get_close_matches(name, named, 1)
                hint = (
                    f'Did you mean "{near[0]}"?'
                    if near
                    else f"It takes: {', '.join(named) or 'none'}."
                )
                self._problem(f"{key}.args", f'{cls.__name__} has no argument "{name}". {hint}')
        for name, parameter in named.items():
            if parameter.default is parameter.empty and name not in args:
                self._problem(f"{key}.args.{name}", "is required.")

    def _check_messaging(self, key: str, path: str, cls: Any, modules: list[str]) -> None:
        on_client = self._config["side"] == "client"
        if on_client and inspect.isclass(cls) and issubclass(cls, TaskController):
            self.peers = True
        for module in dict.fromkeys(modules):
            file = getattr(sys.modules.get(module), "__file__", None) or ""
            if not file.startswith(self._config["app"]) and not is_nvflares(file):
                continue
            source = _source_of(module)
            self.peers |= on_client and bool(_MESSAGING.search(source))
            if ".get_cell(" in source and not is_nvflares(file):
                message = f"{path} asks for NVFlare's network with get_cell(), and will get None."
                self.warnings.append({"key": key, "message": message})


def _in_child(config: dict[str, Any]) -> Any:
    """Each config gets a process, since two apps may have different modules of one name."""
    reader, writer = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            sys.path.insert(1, os.path.join(config["app"], "custom"))
            allow_paths_from_app(config["app"])
            verdict = _Verdict(config)
            found = {name: getattr(verdict, name) for name in ("problems", "warnings", "peers")}
            with open(writer, "w", encoding="utf-8") as pipe:
                json.dump(found, pipe)
        except BaseException as error:
            print(describe(error))
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, encoding="utf-8") as pipe:
        answer = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    crash = {
        "key": "",
        "message": f"Python ended with status {status} while importing its classes.",
    }
    return json.loads(answer) if answer else {"problems": [crash], "warnings": [], "peers": False}


class Host:
    def __init__(self, _calls: Calls) -> None:
        pass

    def check(self, configs: list[dict[str, Any]]) -> dict[str, Any]:
        first = os.path.join(configs[0]["app"], "custom")
        sys.path[:] = [entry for entry in sys.path if entry != first]
        return {"version": nvflare.__version__, "verdicts": [_in_child(it) for it in configs]}
