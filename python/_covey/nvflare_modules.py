"""Decides where each module of `nvflare` comes from, in a process that runs a script.

The modules that talk to Covey are always Covey's. If NVFlare is installed, all others are taken
from it, so that each class, such as FLModel, exists once. If not, Covey's small versions stand in.
"""

from __future__ import annotations

import functools
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from types import ModuleType
from typing import Any

from _covey.imports import ROOT, after_loading

_ALWAYS_COVEYS = {
    "nvflare",
    "nvflare.client",
    "nvflare.client.api",
    "nvflare.client.decorator",
    "nvflare.client.lightning",
    "nvflare.client.tracking",
    # These two give the same model whichever NVFlare is installed.
    "nvflare.app_opt.pt.fedproxloss",
    "nvflare.app_opt.pt.scaffold",
}


@functools.cache
def installation() -> str | None:
    """The folder that holds the installed `nvflare` package."""
    specs = [PathFinder.find_spec("nvflare", [entry]) for entry in sys.path if entry != ROOT]
    # An editable install may have a finder of its own.
    editable = [finder for finder in sys.meta_path if "editable" in repr(finder).lower()]
    for spec in [*specs, *(finder.find_spec("nvflare", None) for finder in editable)]:
        for folder in (spec and spec.submodule_search_locations) or ():
            # A job may bring a few files in a folder of this name.
            if os.path.isdir(os.path.join(folder, "private")):
                return os.path.dirname(folder)
    return None


def _find_below(root: str | None, name: str) -> ModuleSpec | None:
    """Unlike `PathFinder`, it works before the module's parents have been imported."""
    if root is None:
        return None
    base = os.path.join(root, *name.split("."))
    for file in (os.path.join(base, "__init__.py"), f"{base}.py"):
        if os.path.isfile(file):
            return spec_from_file_location(name, file)
    return ModuleSpec(name, None, is_package=True) if os.path.isdir(base) else None


def sources_of(name: str) -> list[ModuleSpec]:
    """The module that is loaded, and then the installed one if that adds to its names."""
    coveys, installed = _find_below(ROOT, name), _find_below(installation(), name)
    specs = [coveys, installed] if name in _ALWAYS_COVEYS else [installed or coveys]
    return [spec for spec in specs if spec]


def explain_missing(what: str) -> str:
    """Says that there is no such module or name, and what to do."""
    if folder := installation():
        return f"the NVFlare in {folder} has no {what}. Install the version that the job is for."
    return (
        f"Covey's own Client API has no {what}, and NVFlare is not installed. "
        f'Run "{sys.executable} -m pip install nvflare", or choose another Python with --python.'
    )


def _borrow_missing_names(module: ModuleType, installed: ModuleSpec) -> None:
    @functools.cache
    def namesake() -> ModuleType:
        loaded = module_from_spec(installed)
        if installed.loader:
            installed.loader.exec_module(loaded)
        return loaded

    def borrow(name: str) -> Any:
        # `from nvflare import apis` asks for the attribute before it looks for the module.
        if name.startswith("_") or sources_of(f"{module.__name__}.{name}"):
            raise AttributeError(f"module '{module.__name__}' has no attribute '{name}'")
        return getattr(namesake(), name)

    vars(module)["__getattr__"] = borrow


def spec_for(name: str) -> ModuleSpec:
    sources = sources_of(name)
    if not sources:
        raise ModuleNotFoundError(explain_missing(f"module '{name}'"), name=name)
    spec, *others = sources
    if spec.submodule_search_locations is not None:
        roots = filter(None, (ROOT, installation()))
        folders = (os.path.join(root, *name.split(".")) for root in roots)
        spec.submodule_search_locations = list(filter(os.path.isdir, folders))
    for installed in others:
        after_loading(spec, functools.partial(_borrow_missing_names, installed=installed))
    return spec
