"""Turns what scripts hand over into what Covey takes: tensors, metrics and analytics."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from _covey.wire import is_torch, to_array

_warned: set[str] = set()


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        logging.getLogger("covey").warning(message)


def is_array(value: Any) -> bool:
    """Whether it is a tensor, or a NumPy array of real numbers."""
    return is_torch(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub")


def to_weights(params: Any) -> dict[str, Any]:
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise TypeError("params must be a dict of arrays or tensors, with text as its keys.")
    return {name: to_array(value, f"params[{name!r}]") for name, value in params.items()}


def to_number(value: Any) -> float | None:
    """A number, or the one element of an array or a tensor."""
    try:
        array = to_array(value, "")
    except TypeError:
        return None
    return float(array.item()) if array.size == 1 else None


def to_metrics(metrics: Mapping[Any, Any], prefix: str = "") -> dict[str, float]:
    """The numbers among `metrics`. Those in a nested dict are named `outer/inner`."""
    numbers = {}
    for key, value in metrics.items():
        if isinstance(value, Mapping):
            numbers.update(to_metrics(value, f"{prefix}{key}/"))
        elif (number := to_number(value)) is not None:
            numbers[f"{prefix}{key}"] = number
        else:
            _warn_once(f"The metric '{prefix}{key}' is not a number, and is left out.")
    return numbers


def to_analytics(tag: str, value: Any, kind: str) -> Iterator[tuple[str, str, Any]]:
    """TensorBoard's type, tag and value for each thing logged. `kind` is an AnalyticsDataType."""
    if kind in ("SCALARS", "METRICS", "PARAMETERS", "TAGS"):
        if not isinstance(value, Mapping):
            raise TypeError(f"'{tag}' is logged as {kind}, so it must be a dict.")
        for name, item in value.items():
            yield from to_analytics(f"{tag}/{name}" if kind == "SCALARS" else name, item, kind[:-1])
    elif kind in ("SCALAR", "METRIC"):
        number = to_number(value)
        if number is None:
            raise TypeError(f"'{tag}' is logged as a {kind}, so it must be one number.")
        yield "SCALAR", str(tag), number
    elif kind in ("TEXT", "PARAMETER", "TAG"):
        yield "TEXT", str(tag), str(value)
    elif kind == "IMAGE":
        yield "IMAGE", str(tag), to_array(value, f"The image '{tag}'")
    else:
        _warn_once(f"'{tag}' is logged as {kind}, which Covey does not record.")
