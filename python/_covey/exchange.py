"""Between Covey's tasks and results, and the FLModels of a script.

Params that are not tensors travel in the meta, as `data` beside `data_kind`. A Python workflow
may mix both kinds. Its tasks have `other_params` in their meta, and so do the answers to them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from _covey import floats
from _covey.values import is_array, to_metrics, to_number, to_weights
from nvflare.app_common.abstract.fl_model import FLModel, ParamsType

_KERAS = "keras_layer_weights"
# NVFlare's server knows array i of a Keras layer as the layer's name, this, and i.
_KERAS_SEPARATOR = "_nvf_"
_STEPS = "NUM_STEPS_CURRENT_ROUND"
_INITIAL_METRICS = "initial_metrics"
OTHER_PARAMS = "other_params"


def _to_params(weights: dict[str, Any], form: str) -> dict[str, Any]:
    if weights and form == "pytorch":
        import torch

        return {name: torch.from_numpy(array) for name, array in weights.items()}
    if form != _KERAS:
        return weights
    layers: dict[str, dict[int, Any]] = {}
    for name, array in weights.items():
        layer, separator, index = name.rpartition(_KERAS_SEPARATOR)
        if not separator or not index.isdecimal():
            raise ValueError(f"The format {_KERAS} needs names such as dense_nvf_0, not {name}.")
        layers.setdefault(layer, {})[int(index)] = array
    return {layer: [arrays[i] for i in sorted(arrays)] for layer, arrays in layers.items()}


def _from_params(params: Any, form: str) -> dict[str, Any]:
    if form == _KERAS and isinstance(params, Mapping):
        params = {
            f"{layer}{_KERAS_SEPARATOR}{i}": array
            for layer, arrays in params.items()
            for i, array in enumerate(arrays)
        }
    return to_weights(params)


def _to_weights(params: Any, form: str, has_weights: bool, has_data: bool) -> dict[str, Any] | None:
    """None for params that must travel as they are, in answer to a task that had no tensors."""
    try:
        weights = _from_params(params, form)
    except TypeError:
        if has_weights:
            raise
        return None
    plain = has_data and not all(hasattr(value, "shape") for value in params.values())
    return None if plain else weights


def to_model(task: dict[str, Any], form: str, system_info: dict[str, str]) -> FLModel:
    meta = {**floats.restore(task["meta"]), **system_info}
    has_data = meta.pop("data_kind", None) is not None
    params = meta.pop("data", None) if has_data else _to_params(task["weights"], form)
    if others := meta.pop(OTHER_PARAMS, None):
        params = {**params, **others}
    in_round = task["numRounds"] > 0
    return FLModel(
        params=None if "submit_model_name" in meta else params,
        current_round=task["round"] if in_round else None,
        total_rounds=task["numRounds"] if in_round else None,
        meta=meta,
    )


def to_result(
    model: FLModel, form: str, has_weights: bool, has_data: bool, mixes: bool
) -> dict[str, Any]:
    """The flags say whether the task had tensors, `data` and `other_params`."""
    if model.params is None and model.metrics is None:
        raise RuntimeError("The FLModel to send has neither params nor metrics.")
    meta = dict(model.meta or {})
    given = meta.pop(_STEPS, None)
    steps = 1 if given is None else to_number(given)
    if steps is None or not 0 <= steps < float("inf"):
        raise ValueError(f"{_STEPS} is {given!r}. It must be a number, 0 or more.")
    # NVFlare carries metrics under this key, where some scripts put them, or just one number.
    initial = meta.pop(_INITIAL_METRICS, None)
    metrics: dict[str, float] = {}
    for reported in (model.metrics, initial):
        if isinstance(reported, Mapping):
            metrics.update(to_metrics(reported))
        elif (number := to_number(reported)) is not None:
            meta[_INITIAL_METRICS] = metrics[_INITIAL_METRICS] = number
    kind = "WEIGHT_DIFF" if model.params_type == ParamsType.DIFF else "WEIGHTS"
    params = {} if model.params is None else model.params
    if mixes and form != _KERAS and isinstance(params, Mapping):
        meta[OTHER_PARAMS] = {name: it for name, it in params.items() if not is_array(it)}
        params = {name: it for name, it in params.items() if is_array(it)}
    weights = _to_weights(params, form, has_weights, has_data)
    if weights is None:
        meta.update(data_kind=kind, data=model.params)
    return {
        "type": "result",
        "weights": weights or {},
        "kind": kind,
        "steps": steps,
        "metrics": metrics,
        "meta": meta,
    }
