"""Python imports this at start-up, so it precedes the script whatever command launches that."""

import importlib
import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from types import ModuleType

from _covey import imports, seeds, written


def _run_hidden_namesake() -> None:
    """Runs the user's own sitecustomize, which this one hides."""
    others = [entry for entry in sys.path if os.path.abspath(entry) != imports.ROOT]
    spec = PathFinder.find_spec(__name__, others)
    if spec and spec.loader:
        spec.loader.exec_module(module_from_spec(spec))


def _debugging() -> ModuleType:
    """Few runs need it, so it is imported late."""
    return importlib.import_module("_covey.debugging")


def start_site() -> None:
    """A process of the fork server calls it again, once it has its site's variables."""
    seeds.start()
    if workspace := os.environ.get("COVEY_WORKSPACE"):
        written.follow(workspace)


imports.install()
start_site()
imports.when_imported("pdb", lambda pdb: _debugging().adapt_pdb(pdb))
# The debuggers of VS Code and PyCharm are both built on this module.
imports.when_imported("pydevd", lambda _: _debugging().suspend_timeouts())
_run_hidden_namesake()
if port := os.environ.pop("COVEY_DEBUGPY_PORT", None):
    _debugging().wait_for_ide(int(port))
