"""Usage: python -m _covey.host check|client|server"""

from __future__ import annotations

import importlib
import os
import sys

import covey_client  # noqa: F401 - its folder may leave the path below, and users' classes import it
from _covey.host.calls import Calls


def main() -> None:
    # `-m` has put the working directory on the path, where the files of a run could hide modules.
    if sys.path[0] == os.getcwd():
        del sys.path[0]
    calls = Calls()
    calls.serve(importlib.import_module(f"_covey.host.{sys.argv.pop()}").Host(calls))


if __name__ == "__main__":
    main()
