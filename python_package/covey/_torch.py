"""PyTorch models that were built in the calling program."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from covey._deno import runtime
from covey._errors import InputError

_EXPORTER = "covey._torch_export"


def _exporter(module: str) -> Any:
    """A module of the exporter that the command runs too, which lies among Covey's own files."""
    if _EXPORTER not in sys.modules:
        spec = spec_from_file_location(
            _EXPORTER, runtime() / "python/_covey/torch_export/__init__.py"
        )
        assert spec
        sys.modules[_EXPORTER] = module_from_spec(spec)
    return importlib.import_module(f"{_EXPORTER}.{module}")


def _name_of(model: Any) -> str:
    return str(getattr(model, "__name__", type(model).__name__))


@contextmanager
def _exporting(model: Any) -> Iterator[None]:
    if missing := [name for name in ("torch", "onnx", "onnxscript") if not find_spec(name)]:
        raise InputError(
            f"Exporting a model needs {' and '.join(missing)}. "
            f'Run "{sys.executable} -m pip install {" ".join(missing)}".'
        )
    errors = _exporter("errors")
    try:
        yield
    except errors.ExportError as error:
        raise InputError(f"{_name_of(model)}: {error}") from None


def export(model: Any, example: Any, path: str | os.PathLike[str]) -> Path:
    """Writes a `torch.nn.Module` as an ONNX file that Covey trains as PyTorch would.

    The file keeps frozen parameters, buffers, tied weights, layers in eval mode and `detach`. A run
    with it as its `model` also leaves a `.pt` file for `load_state_dict`. The model is not changed.

    Args:
        model: The module, with each layer in the mode in which it should train.
        example: A batch of input: a tensor, a tuple of tensors, or a dict of them by name.
        path: The file to write.

    Raises:
        InputError: The model cannot be exported. The message has the traceback of its code.
    """
    with _exporting(model):
        module = _exporter("source").build(model, _name_of(model), {})
        content = _exporter("export").export_for_example(module, example)
    target = Path(path)
    draft = target.with_name(f".{target.name}.{os.getpid()}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return target


def answer_export(model: Any, request: Mapping[str, Any], path: Path) -> None:
    """Exports the model for the data that a run has found."""
    with _exporting(model):
        source = _exporter("source")
        with source.seeded(request["seed"]):
            module = source.build(model, _name_of(model), request["arguments"])
            path.write_bytes(_exporter("export").export_for_data(module, request["inputs"]))


def setting_for(model: Any) -> str:
    """Stands for the model among a job's variables."""
    return f"<{_name_of(model)}>"
