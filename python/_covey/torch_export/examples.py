"""Finds inputs that the model takes, from the shape and the type of the data's samples."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn

from .errors import ExportError, users_traceback
from .state import keeping_modes

# Tried for image files, which can be read at any size, if the model refuses them as they are.
_IMAGE_SIZES = (28, 32, 64, 96, 128, 224, 256)
_MOST_TRIALS = 64

Form = tuple[torch.dtype, tuple[int, ...]]


class Example(NamedTuple):
    """A batch for each input, by its name in the ONNX file."""

    tensors: dict[str, torch.Tensor]
    by_name: bool

    def call(self, model: nn.Module) -> Any:
        # A model may change its input in place.
        tensors = {name: tensor.clone() for name, tensor in self.tensors.items()}
        return model(**tensors) if self.by_name else model(*tensors.values())


def _parameters(model: nn.Module) -> tuple[list[str], bool]:
    """The names that `forward` takes, and whether it takes any others."""
    given = inspect.signature(model.forward).parameters.values()
    names = [it.name for it in given if it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD)]
    return names, any(it.kind == it.VAR_KEYWORD for it in given)


def outputs_of(result: Any) -> list[torch.Tensor]:
    """The tensors that `forward` returned. The loss is taken on the first."""
    if isinstance(result, torch.Tensor):
        return [result]
    if isinstance(result, Mapping):
        chosen = [result[key] for key in ("logits", "out") if key in result]
        result = chosen[:1] or list(result.values())
    elif hasattr(result, "logits"):
        result = [result.logits]
    items = result if isinstance(result, (list, tuple)) else []
    return [tensor for item in items for tensor in outputs_of(item)]


def _check(model: nn.Module, example: Example) -> None:
    """Runs the model without changing its statistics."""
    with keeping_modes(model), torch.no_grad():
        for module in model.modules():
            module.training = False
        result = example.call(model)
    outputs, count = outputs_of(result), len(next(iter(example.tensors.values())))
    if not outputs:
        raise ExportError(f"forward returns a {type(result).__name__}. Return a tensor.")
    if outputs[0].shape[:1] != (count,):
        raise ExportError(
            f"forward returns the shape {list(outputs[0].shape)} for {count} samples. "
            "Return one output for each sample, with the batch first."
        )


def _failure(error: Exception, example: Example) -> str:
    inputs = ", ".join(
        f"{name} of {str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}"
        for name, tensor in example.tensors.items()
    )
    reason = str(error) if isinstance(error, ExportError) else users_traceback(error)
    return f"the model failed on the batch {inputs}.\n{reason}"


def given_example(model: nn.Module, given: Any) -> Example:
    """From a tensor, or from a tuple or a dict of tensors."""
    if isinstance(given, Mapping):
        items = dict(given)
    else:
        values = given if isinstance(given, (tuple, list)) else [given]
        names = itertools.chain(_parameters(model)[0], (f"x{i}" for i in itertools.count()))
        items = dict(zip(names, values))
    tensors = {}
    for name, value in items.items():
        tensor = torch.as_tensor(value) if hasattr(value, "shape") else None
        if tensor is None or tensor.ndim == 0 or len(tensor) == 0:
            raise ExportError(f"the example for {name} must be a tensor with the batch first.")
        # The exporter would take a batch of one sample to be fixed.
        tensor = tensor.detach().cpu()[[0, -1]]
        tensors[name] = tensor.float() if tensor.is_floating_point() else tensor
    if not tensors:
        raise ExportError("the example is empty. Give a batch for each input.")
    example = Example(tensors, isinstance(given, Mapping))
    try:
        _check(model, example)
    except Exception as error:
        raise ExportError(_failure(error, example)) from None
    return example


def _shapes(stored: Mapping[str, Any]) -> Iterator[tuple[int, ...]]:
    """The shapes in which Covey can give a sample, the most likely first."""
    shape = tuple(stored["shape"])
    count = math.prod(shape)
    yield shape
    if stored.get("exact"):
        return
    if len(shape) < 3:
        yield (1, *shape)
    if len(shape) == 3 and not stored.get("resizable"):
        yield (shape[2], *shape[:2])
    yield (count,)
    yield tuple(length for length in shape if length != 1)
    if len(shape) == 1:
        yield (count, 1)
        for channels in (1, 3):
            side = math.isqrt(count // channels)
            if channels * side * side == count:
                yield (channels, side, side)
    if stored.get("resizable"):
        for size in [shape[1:], *((side, side) for side in _IMAGE_SIZES)]:
            for channels in (shape[0], 3, 1):
                yield from ((channels, *size), (channels * math.prod(size),))


def _forms(stored: Mapping[str, Any], alone: bool) -> list[Form]:
    """Ids are often stored as floats, and pixels as integers, so both types are tried."""
    dtypes = [torch.float32, torch.int64]
    if stored.get("resizable"):
        dtypes = [torch.float32]
    elif not alone and not stored["dtype"].startswith("float"):
        dtypes = [torch.int64, torch.float32, torch.bool]
    shapes = list(dict.fromkeys(_shapes(stored)))
    return [(dtype, shape) for shape in shapes[: None if alone else 2] for dtype in dtypes]


def _batch(form: Form, count: int) -> torch.Tensor:
    dtype, shape = form
    if dtype.is_floating_point:
        return torch.rand(count, *shape, generator=torch.Generator().manual_seed(0))
    # One is valid both as an id and in a mask.
    return torch.ones(count, *shape, dtype=dtype)


def _named_inputs(model: nn.Module, found: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The data's arrays that `forward` has a parameter for. `x` goes to its first parameter."""
    names, takes_any = _parameters(model)
    stored = {it["name"]: it for it in found}
    taken = {name: stored[name] for name in names if name in stored}
    if "x" in stored:
        others = {name: it for name, it in taken.items() if name != names[0]}
        return (
            {names[0]: stored.get(names[0], stored["x"]), **others}
            if others
            else {"x": stored["x"]}
        )
    if taken or takes_any or len(stored) == 1:
        return taken or stored
    raise ExportError(
        f"forward takes {', '.join(names)}, but the data has {', '.join(stored)}. "
        "Give them the same names."
    )


def _note_resizing(example: Example, inputs: Mapping[str, Any], notes: list[str]) -> None:
    for name, stored in inputs.items():
        shape = list(example.tensors[name].shape[1:])
        if math.prod(shape) != math.prod(stored["shape"]):
            notes.append(
                f"it fails on the images' own shape, {stored['shape']}, so they are read as "
                f"{shape}, the first that worked. Choose another with --set input_shape=[C,H,W]"
            )


def example_for_data(
    model: nn.Module, found: Sequence[Mapping[str, Any]], notes: list[str]
) -> Example:
    """Tries the forms in which Covey can give the data, until the model takes one."""
    inputs = _named_inputs(model, found)
    alone = len(inputs) == 1
    by_name = not alone or next(iter(inputs)) in _parameters(model)[0][1:]
    choices = [list(enumerate(_forms(stored, alone))) for stored in inputs.values()]
    trials = itertools.islice(itertools.product(*choices), _MOST_TRIALS**2)
    calls: list[None] = []
    furthest = (-1, "")
    with nn.modules.module.register_module_forward_hook(lambda *_: calls.append(None)):
        for forms in sorted(trials, key=lambda it: sum(rank for rank, _ in it))[:_MOST_TRIALS]:
            calls.clear()
            try:
                # Two sizes, since a layer may mistake the batch for channels.
                for count in (3, 2):
                    batches = [_batch(form, count) for _, form in forms]
                    example = Example(dict(zip(inputs, batches)), by_name)
                    _check(model, example)
                _note_resizing(example, inputs, notes)
                return example
            except Exception as error:
                # The trial that got through the most layers tells best what is wrong.
                if len(calls) > furthest[0]:
                    furthest = len(calls), _failure(error, example)
    raise ExportError(
        f"{furthest[1]}\nIf the model takes samples of another shape, give that as "
        "--set input_shape=[C,H,W]."
    )
