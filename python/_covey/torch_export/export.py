"""Runs PyTorch's exporter, and adds the records that docs/pytorch.md describes."""

from __future__ import annotations

import base64
import contextlib
import io
import json
import logging
import threading
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy
import onnxscript
import torch
from onnxscript import ir
from torch import nn

from .differences import find_differences
from .errors import ExportError, users_traceback
from .examples import Example, example_for_data, given_example, outputs_of
from .gradients import visible_gradients
from .state import keeping_modes, keeping_values, plain, start_training, tensors_of

_PREFIX = "model."
_CALL = "pkg.torch.onnx.fx_node"
_MOST_BYTES = 2**31 - 2**24
# An export changes PyTorch's global state while it runs.
_ONE_AT_A_TIME = threading.Lock()


class _Traced(nn.Module):
    """The model with positional inputs, one output, and gradients that the exporter can see."""

    def __init__(self, model: nn.Module, example: Example) -> None:
        super().__init__()
        self.model = model
        self._names, self._by_name = list(example.tensors), example.by_name

    def forward(self, inputs: list[torch.Tensor]) -> torch.Tensor:
        example = Example(dict(zip(self._names, inputs)), self._by_name)
        with visible_gradients():
            return outputs_of(example.call(self.model))[0]


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """Keeps the trial runs from drawing a calling program's random numbers, or warning it."""
    with _ONE_AT_A_TIME, torch.random.fork_rng([]), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporter's advice is for inference, and it prints the graph when it fails."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)


def _identity(x: Any) -> Any:
    return onnxscript.opset18.Identity(x)


def _convert(model: nn.Module, example: Example) -> Any:
    """A model that cannot be traced for any batch size is traced for one, which Covey rewrites."""
    inputs = list(example.tensors.values())
    for batch in (torch.export.Dim.AUTO, None):
        try:
            with _quiet(), keeping_values(model):
                program = torch.onnx.export(
                    _Traced(model, example),
                    (inputs,),
                    dynamo=True,
                    dynamic_shapes=([{0: batch} for _ in inputs],) if batch else None,
                    custom_translation_table={torch.ops.covey.detach.default: _identity},
                    optimize=False,
                    verbose=False,
                )
            assert program
            return program.model
        except Exception as error:
            cause: BaseException = error
    while cause.__cause__ and type(cause).__module__.startswith("torch.onnx"):
        cause = cause.__cause__
    raise ExportError(
        f"PyTorch cannot export the model.\n{users_traceback(cause)}\nWrite that step with other "
        "operations. Branches and shapes must not depend on the values of tensors."
    )


def _tidy(onnx: Any, model: nn.Module, inputs: list[str]) -> None:
    """Leaves what the output needs, under the names of the model's inputs and tensors."""
    graph = onnx.graph
    del graph.outputs[1:]
    ir.passes.common.InlinePass()(onnx)
    needed = set(graph.outputs)
    for node in reversed(list(graph)):
        if needed.isdisjoint(node.outputs):
            graph.remove(node, safe=True)
            continue
        bodies = [it.value for it in node.attributes.values() if it.type == ir.AttributeType.GRAPH]
        inner = [it for body in bodies for it in ir.traversal.RecursiveGraphIterator(body)]
        needed.update(value for it in (node, *inner) for value in it.inputs)
        node.metadata_props.pop("pkg.torch.onnx.stack_trace", None)
        if call := node.metadata_props.get(_CALL):
            node.metadata_props[_CALL] = call.replace("ops.covey.detach", "ops.aten.detach")

    initializers = [value for value in graph.initializers.values() if value in needed]
    graph.initializers.clear()
    members = tensors_of(model)
    names = {it: it.name.removeprefix(_PREFIX) for it in initializers}
    names = {value: name for value, name in names.items() if name in members}
    names.update(zip(graph.inputs, inputs))
    taken = set(names.values())
    for value in [*initializers, *(value for node in graph for value in node.outputs)]:
        if value not in names and value.name in taken:
            value.name = f"{value.name}/value"
    for value, name in names.items():
        value.name = name
    for value in initializers:
        value.const_value.name = value.name
        graph.register_initializer(value)


def _module_record(model: nn.Module) -> dict[str, Any]:
    parameters = list(model.named_parameters(remove_duplicate=False))
    groups: dict[int, list[str]] = {}
    for name, tensor in tensors_of(model).items():
        groups.setdefault(id(tensor), []).append(name)
    modules = model.named_modules(remove_duplicate=False)
    return {
        "version": 1,
        "parameters": [name for name, it in parameters if it.requires_grad],
        "frozen": [name for name, it in parameters if not it.requires_grad],
        "buffers": [name for name, _ in model.named_buffers(remove_duplicate=False)],
        "tied": [names for names in groups.values() if len(names) > 1],
        "eval": [name for name, module in modules if not module.training],
    }


def _as_npz(tensors: Mapping[str, torch.Tensor]) -> bytes:
    """Unlike `numpy.savez`, this takes any name and reads no clock."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, tensor in tensors.items():
            values = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).detach().numpy()
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                numpy.save(member, values, allow_pickle=False)
    return buffer.getvalue()


def _state_record(model: nn.Module, in_graph: set[str], notes: list[str]) -> dict[str, Any]:
    """Says for each entry of the state dict which tensor it is, and holds those without a use."""
    state = model.state_dict(keep_vars=True)
    if others := [name for name, it in state.items() if not isinstance(it, torch.Tensor)]:
        notes.append(f"the .pt file will lack {', '.join(others)}, so load it with strict=False")
    sources = {id(it): name for name, it in tensors_of(model).items() if name in in_graph}
    entries = [
        [name, sources.setdefault(id(tensor), name)]
        for name, tensor in state.items()
        if name not in others
    ]
    unused = {name: state[name] for name, source in entries if name == source not in in_graph}
    return {
        "version": 1,
        "entries": entries,
        "unused": base64.b64encode(_as_npz(unused)).decode(),
        "notes": notes,
    }


def _export(given: nn.Module, make_example: Callable[[nn.Module, list[str]], Example]) -> bytes:
    notes: list[str] = []
    model = plain(given, notes)
    with _isolated(), keeping_modes(model):
        start_training(model, notes)
        example = make_example(model, notes)
        size = sum(it.nbytes for it in (*model.parameters(), *model.buffers()))
        if size > _MOST_BYTES:
            raise ExportError(f"its tensors take {size} bytes, over the limit of {_MOST_BYTES}.")
        find_differences(model, example, notes)
        onnx = _convert(model, example)
        _tidy(onnx, model, list(example.tensors))
        onnx.metadata_props["covey.module"] = json.dumps(_module_record(model))
        state = _state_record(model, set(onnx.graph.initializers), notes)
        onnx.metadata_props["covey.state_dict"] = json.dumps(state)
        return bytes(ir.serde.serialize_model(onnx).SerializeToString())


def export_for_data(model: nn.Module, found: Sequence[Mapping[str, Any]]) -> bytes:
    """`found` has the name, type and shape of one sample, for each of the data's arrays."""
    return _export(model, lambda it, notes: example_for_data(it, found, notes))


def export_for_example(model: nn.Module, example: Any) -> bytes:
    return _export(model, lambda it, _: given_example(it, example))
