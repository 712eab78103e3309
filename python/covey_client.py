"""What Covey offers to Python code on a client, beyond NVFlare's own API."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

__all__ = ["ClientData", "load_data"]

# Set in a process that hosts Python classes. A script asks through the Client API's session.
_ask: Callable[[str], Any] | None = None


@dataclass(frozen=True)
class ClientData:
    """A client's samples, in arrays that are its own."""

    count: int
    x: NDArray[Any]
    """The model's input, for all samples. Several inputs are flattened and joined."""
    y: NDArray[Any]
    """Class numbers, or targets."""
    classes: list[str] | None = None
    """The name of each class, where a sample has exactly one."""


def load_data(split: str = "train") -> ClientData:
    """This client's share of the data that covey.Training has partitioned: "train" or "test"."""
    if _ask:
        return ClientData(**_ask(split))
    from _covey.imports import PROVIDES_NVFLARE

    if not PROVIDES_NVFLARE:
        raise RuntimeError("load_data() works only on a client, once that has started.")
    from nvflare.client.api import init

    return ClientData(**init().load_data(split))
