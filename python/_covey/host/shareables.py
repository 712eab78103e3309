"""Between NVFlare's Shareables and the tasks and updates of Covey's own components.

From one Python host to another, a Shareable travels `packed`, as NVFlare itself would encode it.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from nvflare.apis.shareable import ReservedHeaderKey, Shareable, make_copy
from nvflare.fuel.utils import fobs

from _covey import floats, wire
from _covey.values import is_array, to_number, to_weights
from _covey.wire import is_torch
from nvflare.apis.dxo import DXO, DataKind, MetaKey, from_shareable
from nvflare.apis.fl_constant import ReturnCode
from nvflare.app_common.app_constant import AppConstants

# The size on the simulated network, if one of Covey's filters has declared one.
BYTES_HEADER = "covey_bytes"
# In a meta: the params that are no arrays, such as a kernel's name. Scripts know this key too.
OTHER_PARAMS = "other_params"
# Entries of a task's meta that NVFlare carries as headers.
_HEADERS = (AppConstants.SUBMIT_MODEL_NAME, AppConstants.MODEL_OWNER, AppConstants.VALIDATE_TYPE)
_WEIGHT_KINDS = (DataKind.WEIGHTS, DataKind.WEIGHT_DIFF)

_warned: set[str] = set()


def dxo_in(shareable: Any) -> Any:
    """The Shareable's DXO, which shares its dicts, or None if it holds none."""
    try:
        return from_shareable(shareable)
    except ValueError:
        return None


def arrays_in(data: Any) -> dict[str, Any]:
    """The entries of a model that are tensors. A tree or an estimator may have none."""
    items = data.items() if isinstance(data, Mapping) else ()
    return to_weights({name: it for name, it in items if isinstance(name, str) and is_array(it)})


def same_weights(a: dict[str, Any], b: dict[str, Any]) -> bool:
    return list(a) == list(b) and all(
        a[name].dtype == b[name].dtype and np.array_equal(a[name], b[name]) for name in a
    )


def like(weights: dict[str, Any], original: Any) -> dict[str, Any]:
    """Covey's arrays as PyTorch's tensors, if the data that they answer or replace was that."""
    if not isinstance(original, Mapping) or not any(map(is_torch, original.values())):
        return weights
    from_numpy = sys.modules["torch"].from_numpy
    return {
        name: from_numpy(it) if isinstance(it, np.ndarray) else it for name, it in weights.items()
    }


def _plain(meta: Mapping[str, Any]) -> dict[str, Any]:
    kept = {}
    for name, value in meta.items():
        try:
            wire.encode({"value": value})
            kept[str(name)] = value
        except TypeError:
            if name not in _warned:
                _warned.add(name)
                message = f"'{name}' is no plain data, so Covey's own components do not get it."
                logging.getLogger("covey").warning(message)
    return kept


def _numbers(values: Any, prefix: str = "") -> dict[str, float]:
    found = {}
    for name, value in values.items() if isinstance(values, Mapping) else ():
        if isinstance(value, Mapping):
            found.update(_numbers(value, f"{prefix}{name}/"))
        elif (number := to_number(value)) is not None:
            found[f"{prefix}{name}"] = number
    return found


def figures_of(result: Any) -> dict[str, Any]:
    """A result's `steps` and `metrics`, which Covey records whatever else it holds."""
    dxo = dxo_in(result)
    if dxo is None:
        return {"steps": 1, "metrics": {}}
    reported = (
        dxo.data
        if dxo.data_kind == DataKind.METRICS
        else dxo.get_meta_prop(MetaKey.INITIAL_METRICS)
    )
    if not isinstance(reported, Mapping):
        reported = {MetaKey.INITIAL_METRICS: reported}
    steps = to_number(dxo.get_meta_prop(MetaKey.NUM_STEPS_CURRENT_ROUND))
    valid = steps is not None and 0 <= steps < float("inf")
    return {"steps": steps if valid else 1, "metrics": _numbers(reported)}


def _content(shareable: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The weights and the meta. What is neither goes into the meta, as `data` and `data_kind`."""
    dxo = dxo_in(shareable)
    if dxo is None:
        return {}, _plain({k: v for k, v in shareable.items() if k != ReservedHeaderKey.HEADERS})
    if dxo.data_kind in _WEIGHT_KINDS:
        return to_weights(dxo.data), _plain(dxo.meta)
    if dxo.data_kind == DataKind.METRICS:
        return {}, _plain(dxo.meta)
    return {}, _plain({**dxo.meta, "data_kind": dxo.data_kind, "data": dxo.data})


def round_of(shareable: Any) -> tuple[int | None, int]:
    """A task's round, if it has one, and how many there are, or 0."""
    number, count = map(shareable.get_header, (AppConstants.CURRENT_ROUND, AppConstants.NUM_ROUNDS))
    known = isinstance(number, int) and number >= 0
    return number if known else None, count if isinstance(count, int) else 0


def to_task(name: str, shareable: Any) -> dict[str, Any]:
    dxo = dxo_in(shareable)
    if dxo is not None and dxo.data_kind in _WEIGHT_KINDS:
        weights = arrays_in(dxo.data)
        others = {key: value for key, value in dxo.data.items() if key not in weights}
        meta = {**_plain(dxo.meta), OTHER_PARAMS: others}
    else:
        weights, meta = _content(shareable)
    meta.update({key: it for key in _HEADERS if (it := shareable.get_header(key)) is not None})
    number, count = round_of(shareable)
    return {
        "name": name,
        "round": number or 0,
        "numRounds": count if number is None else max(count, 1),
        "weights": weights,
        "meta": floats.mark(meta),
        **size_of(shareable),
    }


def from_task(task: dict[str, Any]) -> Any:
    meta = floats.restore(task["meta"])
    shareable = DXO(DataKind.WEIGHTS, task["weights"], meta).to_shareable()
    for key in _HEADERS:
        if key in meta:
            shareable.set_header(key, meta[key])
    if task["numRounds"] > 0:
        shareable.set_header(AppConstants.CURRENT_ROUND, task["round"])
        shareable.set_header(AppConstants.NUM_ROUNDS, task["numRounds"])
        shareable.add_cookie(AppConstants.CONTRIBUTION_ROUND, task["round"])
    return shareable


def size_of(shareable: Any) -> dict[str, Any]:
    size = shareable.get_header(BYTES_HEADER)
    return {} if size is None else {"bytes": size}


def to_update(result: Any) -> dict[str, Any]:
    weights, meta = _content(result)
    meta.pop(MetaKey.NUM_STEPS_CURRENT_ROUND, None)
    if isinstance(meta.get(MetaKey.INITIAL_METRICS), Mapping):
        del meta[MetaKey.INITIAL_METRICS]
    if result.get_return_code() == ReturnCode.EARLY_TERMINATION:
        meta["early_termination"] = True
    is_change = getattr(dxo_in(result), "data_kind", None) == DataKind.WEIGHT_DIFF
    kind = "WEIGHT_DIFF" if is_change else "WEIGHTS"
    meta = floats.mark(meta)
    return {"weights": weights, "kind": kind, "meta": meta, **figures_of(result), **size_of(result)}


def from_update(update: dict[str, Any], task: Any = None) -> Any:
    """`task` is the Shareable that the update answers."""
    meta = {**floats.restore(update["meta"]), MetaKey.NUM_STEPS_CURRENT_ROUND: update["steps"]}
    stops = meta.pop("early_termination", False) is True
    data = {**update["weights"], **meta.pop(OTHER_PARAMS, {})}
    if "data_kind" in meta and "data" in meta:
        kind = getattr(DataKind, meta["data_kind"], meta.pop("data_kind"))
        return DXO(kind, meta.pop("data"), meta).to_shareable()
    if data or not update["metrics"]:
        if update["metrics"]:
            meta.setdefault(MetaKey.INITIAL_METRICS, update["metrics"])
        sent = getattr(task and dxo_in(task), "data", None)
        result = DXO(getattr(DataKind, update["kind"]), like(data, sent), meta).to_shareable()
    else:
        result = DXO(DataKind.METRICS, update["metrics"], meta).to_shareable()
    if stops:
        result.set_return_code(ReturnCode.EARLY_TERMINATION)
    if update.get("bytes") is not None:
        result.set_header(BYTES_HEADER, update["bytes"])
    return result


def with_changes(shareable: Any, changed: dict[str, Any]) -> Any:
    """A copy of a task or a result, with what one of Covey's filters has made of it."""
    copy, dxo = make_copy(shareable), dxo_in(shareable)
    if dxo is not None and dxo.data_kind in _WEIGHT_KINDS:
        meta = {**dxo.meta, **floats.restore(changed["meta"])}
        data = {**changed["weights"], **meta.pop(OTHER_PARAMS, {})}
        if "steps" in changed:
            meta[MetaKey.NUM_STEPS_CURRENT_ROUND] = changed["steps"]
        kind = getattr(DataKind, changed.get("kind", ""), dxo.data_kind)
        DXO(kind, like(data, dxo.data), meta).update_shareable(copy)
    copy.set_header(BYTES_HEADER, changed.get("bytes"))
    return copy


def pack(shareable: Any, public: dict[str, Any]) -> dict[str, Any]:
    """The content as one tensor of bytes. The headers, which differ by client, go beside it."""
    body = {key: it for key, it in shareable.items() if key != ReservedHeaderKey.HEADERS}
    headers = fobs.dumps([shareable.get(ReservedHeaderKey.HEADERS) or {}, public])
    return {
        "weights": {"shareable": np.frombuffer(fobs.dumps(body), np.uint8)},
        "meta": {"shareable": bytes(headers)},
        **size_of(shareable),
    }


def is_packed(message: dict[str, Any]) -> bool:
    return isinstance(message["meta"].get("shareable"), bytes)


def unpack(message: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The Shareable, and the public properties of its sender's context."""
    shareable = Shareable(fobs.loads(message["weights"]["shareable"].tobytes()))
    shareable[ReservedHeaderKey.HEADERS], public = fobs.loads(message["meta"]["shareable"])
    return shareable, public
