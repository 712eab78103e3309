"""Finds the classes that a config names, and gives them their arguments as they were written."""

from __future__ import annotations

import functools
import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any

_VARIABLE = re.compile(r"\{([@\w.-]+)(:.*)?\}")


def allow_paths_from_app(app: str) -> None:
    """Older jobs count a class's path from the app's folder: `custom.trainer.Trainer`."""
    sys.path.append(app)


def find_class(path: str) -> Any:
    """The class for a path such as `net.Net`, or for one of NVFlare's short names."""
    module, _, name = path.rpartition(".")
    if not module:
        from nvflare.fuel.utils.class_utils import ModuleScanner

        try:
            module = ModuleScanner(["nvflare"], []).get_module_name(name)
        except Exception as error:
            raise LookupError(f'NVFlare has no one class named "{name}".') from error
    return getattr(importlib.import_module(module), name)


def class_path_in(value: Any) -> str | None:
    """The class that an argument names, if NVFlare would build it before the component itself."""
    if not isinstance(value, dict) or value.get("config_type", "component") != "component":
        return None
    path = value.get("path", value.get("class_path"))
    if isinstance(path, str):
        return (
            path if all(part.isidentifier() for part in path.split(".")) and "." in path else None
        )
    name = value.get("name")
    if path is not None or not isinstance(name, str) or "." in name:
        return None
    try:
        find_class(name)
    except LookupError:
        return None
    return name


def arguments_in(spec: dict[str, Any]) -> dict[str, Any]:
    args: dict[str, Any] = spec.get("args") or {}
    return dict(args.get("class_attributes", args))


def nested_classes(args: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The name, class path and arguments of each argument that is a component."""
    for name, value in args.items():
        if (path := class_path_in(value)) and value.get("disabled") is not True:
            yield name, path, arguments_in(value)


def parameters_of(cls: Any) -> dict[str, inspect.Parameter] | None:
    try:
        return dict(inspect.signature(cls).parameters)
    except (TypeError, ValueError):
        return None


@functools.cache
def _read_config(file: str) -> Any:
    from nvflare.fuel.utils.config_factory import ConfigFactory

    try:
        return ConfigFactory.load_config(file).to_dict()
    except Exception:
        # Covey reads more files than NVFlare does, such as those with a byte-order mark.
        return {}


def _as_written(value: Any, written: Any, config: dict[str, Any]) -> Any:
    seen = set()
    while isinstance(written, str) and (found := _VARIABLE.fullmatch(written.strip())):
        if written in seen:
            break
        seen.add(written)
        written = config.get(found[1])
    if isinstance(value, dict) and isinstance(written, dict):
        names = [name for name in written if name in value]
        names += [name for name in value if name not in written]
        return {name: _as_written(value[name], written.get(name), config) for name in names}
    if isinstance(value, list) and isinstance(written, list) and len(value) == len(written):
        return [_as_written(*pair, config) for pair in zip(value, written)]
    if type(value) is int and isinstance(written, float):
        return float(value)
    return (
        written
        if type(written) is int and type(value) is not bool and float(written) == value
        else value
    )


def restore_numbers(value: Any, key: str, file: str | None) -> Any:
    """Undoes what JavaScript did to the value at `key` of a config file.

    Covey has filled in the variables, but it reads 1.0 as 1, rounds integers above 2**53 and sorts
    keys that are numbers. Python tells all of these apart, so the file is consulted.
    """
    config = written = _read_config(file) if file else {}
    for step in re.findall(r"[^.\[\]]+", key):
        if isinstance(written, str) and (found := _VARIABLE.fullmatch(written.strip())):
            written = config.get(found[1])
        if isinstance(written, list) and step.isdigit() and int(step) < len(written):
            written = written[int(step)]
        else:
            written = written.get(step) if isinstance(written, dict) else None
    return _as_written(value, written, config)


def restore_floats(cls: Any, args: dict[str, Any]) -> dict[str, Any]:
    """For a job with no file to consult: a whole number is a float if the class asks for one."""
    floats = {
        name
        for name, parameter in (parameters_of(cls) or {}).items()
        if parameter.annotation in (float, "float") or isinstance(parameter.default, float)
    }
    return {
        name: float(it) if name in floats and type(it) is int else it for name, it in args.items()
    }
