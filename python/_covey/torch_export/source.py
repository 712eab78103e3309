"""Builds the model that `FILE.py:NAME` stands for."""

from __future__ import annotations

import contextlib
import difflib
import importlib
import inspect
import random
import sys
from collections.abc import Iterator, Mapping
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy
import torch

from .errors import ExportError, install_remedy, users_traceback


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds the generators, and gives a calling program its own states back afterwards."""
    states = random.getstate(), numpy.random.get_state()
    try:
        with torch.random.fork_rng([]):
            random.seed(seed)
            numpy.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(states[0])
        numpy.random.set_state(states[1])


def _import(file: Path) -> ModuleType:
    """Imports work from the file's folder, from the working directory, and within its package."""
    root, names = file.parent, [] if file.stem == "__init__" else [file.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, names = root.parent, [root.name, *names]
    here = Path.cwd()
    if root == file.parent and here in file.parents:
        # A package needs no __init__.py.
        root, names = here, [*file.parent.relative_to(here).parts, file.stem]
    sys.path[:0] = [str(root), str(here)]
    sys.path.insert(0 if root == here else 1, str(file.parent))
    sys.argv = [str(file)]
    if file.stem == "__init__":
        return importlib.import_module(".".join(names))
    name = ".".join(part.replace(".", "_") for part in names)
    spec = spec_from_file_location(name, file)
    assert spec and spec.loader
    module = module_from_spec(spec)
    # The file may be called like a module that is in use already, such as `random.py`.
    sys.modules.setdefault(name, module)
    spec.loader.exec_module(module)
    return module


def _find(module: ModuleType, name: str) -> Any:
    found: Any = module
    for attribute in name.split("."):
        found = getattr(found, attribute, None)
    if found is not None:
        return found
    own = [
        key
        for key, value in vars(module).items()
        if isinstance(value, torch.nn.Module)
        or (callable(value) and getattr(value, "__module__", None) == module.__name__)
    ]
    near = difflib.get_close_matches(name, own, 1)
    listed = f"It defines: {', '.join(own[:20])}." if own else "Define a class or a function."
    raise ExportError(f"the file has no {name}. {f'Did you mean {near[0]}?' if near else listed}")


def _check_arguments(factory: Any, name: str, arguments: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(factory)
    except (TypeError, ValueError):
        return
    if isinstance(factory, type) and factory.__init__ is torch.nn.Module.__init__:  # type: ignore[misc]
        signature = inspect.Signature()
    try:
        signature.bind_partial(**arguments)
        signature.bind(**arguments)
    except TypeError as error:
        raise ExportError(
            f"{name}{signature}: {error}. Give each argument as --set model.NAME=VALUE."
        ) from None


def build(factory: Any, name: str, arguments: Mapping[str, Any]) -> torch.nn.Module:
    """`factory` is a class, a function, or the model itself."""
    if isinstance(factory, torch.nn.Module):
        if not arguments:
            return factory
        raise ExportError(f"{name} is built already, so it takes no model.{next(iter(arguments))}.")
    model = factory
    if callable(factory):
        _check_arguments(factory, name, arguments)
        model = factory(**arguments)
    if not isinstance(model, torch.nn.Module):
        raise ExportError(
            f"{name} gives a {type(model).__name__}. Name a torch.nn.Module, its class, or a "
            "function that returns one."
        )
    return model


def load(file: str, name: str, arguments: Mapping[str, Any]) -> torch.nn.Module:
    try:
        return build(_find(_import(Path(file)), name), name, arguments)
    except ExportError:
        raise
    except (Exception, SystemExit) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        remedy = f"\n{install_remedy(missing.partition('.')[0])}" if missing else ""
        raise ExportError(f"building the model failed.\n{users_traceback(error)}{remedy}") from None
