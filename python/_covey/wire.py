"""Messages as bytes: a length in eight bytes, then plain data as lib/formats/plain.ts has it.

That is a JSON header, after its length in four bytes, and then the bytes of each array in order.
All is little-endian. In the header a list is `[tag, content]`, for all that JSON cannot say.
"""

from __future__ import annotations

import datetime
import enum
import json
import math
import os
import re
import struct
import sys
from collections.abc import Iterable, Mapping
from io import BufferedIOBase
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LENGTHS = struct.Struct("<QI")
_MOST_DEPTH = 100
_MOST_EXACT = 2**53 - 1
_ARRAY_TAGS = {
    "float16": "Float16Array",
    "float32": "Float32Array",
    "float64": "Float64Array",
    "int8": "Int8Array",
    "int16": "Int16Array",
    "int32": "Int32Array",
    "int64": "BigInt64Array",
    "bool": "Uint8Array",
    "uint8": "Uint8Array",
    "uint16": "Uint16Array",
    "uint32": "Uint32Array",
    "uint64": "BigUint64Array",
}
_DTYPES = {tag: dtype for dtype, tag in _ARRAY_TAGS.items()}
_INDEX = re.compile(r"0|[1-9][0-9]{0,9}")


def is_torch(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def to_array(value: Any, place: str) -> NDArray[Any]:
    """A tensor, an array or nested numbers, in a type that Covey has. `place` is for errors."""
    try:
        if is_torch(value):
            value = value.detach().cpu()
            # NumPy lacks bfloat16 and the 8-bit floats. Every such value is also a float32.
            if value.is_floating_point() and str(value.dtype)[len("torch.") :] not in _ARRAY_TAGS:
                value = value.float()
            value = value.numpy()
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{place} is not a dense array of numbers: {error}") from None
    if array.dtype.name == "bfloat16":
        return array.astype(np.float32)
    if array.dtype.name not in _ARRAY_TAGS:
        kind = f"{array.dtype} array" if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{place} is a {kind}, and must be an array of real numbers.")
    return array


def _raw(array: NDArray[Any]) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _javascript_order(key: str) -> int:
    """JavaScript lists the keys that could index an array first, and arrays follow that order."""
    return min(int(key), 2**32 - 1) if _INDEX.fullmatch(key) else 2**32 - 1


class _Writer:
    def __init__(self) -> None:
        self.blobs: list[memoryview] = []

    def write(self, value: Any, place: str, depth: int = 0) -> Any:
        if isinstance(value, enum.Enum):
            value = value.value
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, os.PathLike):
            value = os.fsdecode(value)
        if value is None or isinstance(value, (bool, str)):
            return value
        if isinstance(value, int):
            return value if abs(value) <= _MOST_EXACT else ["bigint", str(value)]
        if isinstance(value, float):
            return value if math.isfinite(value) else ["number", json.dumps(value)]
        if isinstance(value, (bytes, bytearray)):
            return self._blob("ArrayBuffer", memoryview(value))
        if isinstance(value, np.ndarray) or is_torch(value):
            return self._tensor(to_array(value, place))
        if isinstance(value, datetime.datetime):
            return ["date", str(round(value.timestamp() * 1000))]
        if depth > _MOST_DEPTH:
            raise TypeError(f"{place[:60]}... is nested more than {_MOST_DEPTH} deep.")
        return self._container(value, place, depth + 1)

    def _container(self, value: Any, place: str, depth: int) -> Any:
        def each(items: Iterable[Any]) -> list[Any]:
            return [self.write(item, f"{place}[{i}]", depth) for i, item in enumerate(items)]

        if isinstance(value, (list, tuple)):
            return ["list", each(value)]
        if isinstance(value, (set, frozenset)):
            return ["set", each(value)]
        if not isinstance(value, Mapping):
            raise TypeError(
                f"{place} is a {type(value).__name__}, which cannot be sent. "
                "Use numbers, text, bytes, lists, dicts, arrays and tensors."
            )
        if not all(isinstance(key, str) for key in value):
            return ["map", each(part for pair in value.items() for part in pair)]
        keys = sorted(value, key=_javascript_order)
        return {key: self.write(value[key], f"{place}.{key}".lstrip("."), depth) for key in keys}

    def _tensor(self, array: NDArray[Any]) -> Any:
        dtype = array.dtype.name
        raw = _raw(np.ascontiguousarray(array, array.dtype.newbyteorder("<")))
        data = self._blob(_ARRAY_TAGS[dtype], raw)
        return {"dtype": dtype, "shape": ["list", array.shape], "data": data}

    def _blob(self, tag: str, raw: memoryview) -> Any:
        self.blobs.append(raw)
        return [tag, raw.nbytes]


def encode(message: Mapping[str, Any]) -> list[memoryview]:
    """The message in chunks, which share memory with its arrays."""
    writer = _Writer()
    header = json.dumps(writer.write(message, ""), separators=(",", ":")).encode()
    size = 4 + len(header) + sum(blob.nbytes for blob in writer.blobs)
    return [memoryview(_LENGTHS.pack(size, len(header)) + header), *writer.blobs]


def _fill(stream: BufferedIOBase, buffer: bytearray | memoryview) -> None:
    if len(buffer) > 0 and stream.readinto(buffer) != len(buffer):
        raise EOFError


def _read_bytes(stream: BufferedIOBase, count: int) -> bytes:
    buffer = bytearray(count)
    _fill(stream, buffer)
    return bytes(buffer)


class _Reader:
    def __init__(self, stream: BufferedIOBase) -> None:
        self._stream = stream
        # Objects in the order in which they begin, for `["@", n]`.
        self._seen: list[Any] = []

    def read(self, node: Any) -> Any:
        if not isinstance(node, (dict, list)):
            return node
        if isinstance(node, list):
            if node[0] == "@":
                return self._seen[node[1]]
            if node[0] in ("number", "bigint"):
                return (float if node[0] == "number" else int)(node[1])
            if node[0] == "undefined":
                return None
        place = len(self._seen)
        self._seen.append(None)
        self._seen[place] = self._object(node) if isinstance(node, dict) else self._tagged(*node)
        return self._seen[place]

    def _object(self, node: dict[str, Any]) -> Any:
        fields = {key: self.read(item) for key, item in node.items()}
        if fields.keys() == {"dtype", "shape", "data"} and isinstance(fields["dtype"], str):
            data = fields["data"]
            if isinstance(data, np.ndarray):
                return data.view(fields["dtype"]).reshape(fields["shape"])
        return fields

    def _tagged(self, tag: str, content: Any) -> Any:
        if tag in _DTYPES:
            raw = np.empty(content, np.uint8)
            _fill(self._stream, raw.data)
            return raw.view(_DTYPES[tag])
        if tag == "ArrayBuffer":
            return _read_bytes(self._stream, content)
        if tag == "date":
            return datetime.datetime.fromtimestamp(int(content) / 1000, datetime.timezone.utc)
        items = [self.read(item) for item in content]
        if tag == "map":
            return dict(zip(items[::2], items[1::2]))
        return set(items) if tag == "set" else items


def decode(stream: BufferedIOBase) -> Any:
    """The next message. Each array is writable, in its own memory. Raises EOFError at the end."""
    _, header_size = _LENGTHS.unpack(_read_bytes(stream, _LENGTHS.size))
    return _Reader(stream).read(json.loads(_read_bytes(stream, header_size)))
