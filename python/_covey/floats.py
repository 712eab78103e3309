"""Keeps a float such as 2.0 from coming back as an int.

JavaScript has one type for both. A meta that will reach Python again therefore gets one more entry,
which says where its whole floats are.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_KEY = "covey:floats"


def _items(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return value.items()
    return enumerate(value) if isinstance(value, (list, tuple, set, frozenset)) else ()


def _find(value: Any, depth: int = 0) -> tuple[Any, bool]:
    """Where the whole floats are, and whether there is any int.

    The place is None for nowhere, True for every number, or else pairs of a key and a place.
    """
    if isinstance(value, (float, np.floating)):
        return float(value).is_integer() or None, False
    if isinstance(value, (int, np.integer)):
        return None, not isinstance(value, bool)
    # What is nested deeper is refused when it is sent.
    found = [(key, _find(it, depth + 1)) for key, it in _items(value)] if depth < 100 else []
    places = [[key, place] for key, (place, _) in found if place]
    has_int = any(has_int for _, (_, has_int) in found)
    # The items of a set have no lasting order.
    if not places or (has_int and isinstance(value, (set, frozenset))):
        return None, has_int
    return places if has_int else True, has_int


def _restore(value: Any, place: Any) -> Any:
    if type(value) is int:
        return float(value) if place is True else value
    if not place or not isinstance(value, (dict, list, set)):
        return value
    inner = {} if place is True else dict(place)
    items = {key: _restore(it, place is True or inner.get(key)) for key, it in _items(value)}
    return items if isinstance(value, dict) else type(value)(items.values())


def mark(meta: dict[str, Any]) -> dict[str, Any]:
    # Covey's components add entries of their own, which must stay as they are.
    places = [[key, place] for key, value in meta.items() if (place := _find(value)[0])]
    return {**meta, _KEY: places} if places else meta


def restore(meta: dict[str, Any]) -> dict[str, Any]:
    """A copy of the meta as it was before `mark`."""
    rest = dict(meta)
    places = dict(rest.pop(_KEY, ()))
    return {key: _restore(value, places.get(key)) for key, value in rest.items()}
