"""Tells libraries, which may be imported ahead of a command, from the user's own modules."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import all_suffixes

from _covey.imports import ROOT

_STANDARD = os.path.dirname(os.__file__) + os.sep
_INSTALLED = {"site-packages", "dist-packages"}


def is_library(path: str) -> bool:
    """Whether the file is installed or Covey's. An editable install is the user's own code."""
    return path.startswith(ROOT + os.sep) or not _INSTALLED.isdisjoint(path.split(os.sep))


def is_standard(path: str) -> bool:
    return path.startswith(_STANDARD) and not is_library(path)


def is_own(path: str) -> bool:
    return os.path.isabs(path) and not is_library(path) and not is_standard(path)


def file_of(module: str) -> str:
    """Empty for a module that has none. It runs no code of a module that loads itself lazily."""
    try:
        file = object.__getattribute__(sys.modules[module], "__dict__").get("__file__")
    except (KeyError, AttributeError):
        return ""
    return file if isinstance(file, str) else ""


def modules_in(folders: Iterable[str]) -> Iterator[str]:
    """The names that can be imported from the folders, and would hide a library of that name."""
    for folder in filter(os.path.isdir, folders):
        for entry in os.listdir(folder):
            name, dot, suffix = entry.partition(".")
            is_package = os.path.isfile(os.path.join(folder, entry, "__init__.py"))
            if is_package or dot + suffix in all_suffixes():
                yield name
