"""Output in a Jupyter kernel."""

from __future__ import annotations

import sys
from typing import Any


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def show(data: dict[str, str], output_id: str, replace: bool) -> None:
    """Displays a MIME bundle, or replaces the one that has the same id."""
    display: Any = sys.modules["IPython"].display.display
    display(data, raw=True, display_id=output_id, update=replace)
