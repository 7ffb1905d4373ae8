"""JSON values and numpy arrays as bytes. Unlike with pickle, reading them runs no code.

The layout: two little-endian 32-bit numbers (the format's version, the header's length), a JSON header in
which each array is a reference, and the arrays' bytes.
"""

import json
import math
import struct
from typing import Any

import numpy as np
import orjson

from pdma_stream.errors import StateError
from pdma_stream.wire.messages import WRAPPING_BYTES

FORMAT_VERSION = 3
"""Each format only adds to the one before, and whoever reads a field has a default for it."""
MAX_RECORD_BYTES = 500_000

_PREAMBLE = struct.Struct("<II")
_ARRAY = "\0array"
_TEXTS = "texts"


def pack(value: object, version: int = FORMAT_VERSION) -> bytes:
    blobs: list[bytes] = []

    def reference(array: object) -> object:
        if isinstance(array, np.generic):
            return array.item()
        if not isinstance(array, np.ndarray):
            raise TypeError(f"a {type(array).__name__} is neither a JSON value nor a numpy array")
        is_text = array.dtype == object
        blobs.append(orjson.dumps(array.ravel().tolist()) if is_text else array.tobytes())
        return {_ARRAY: [_TEXTS if is_text else array.dtype.str, array.shape, len(blobs[-1])]}

    header = json.dumps(value, default=reference, separators=(",", ":")).encode()
    return b"".join([_PREAMBLE.pack(version, len(header)), header, *blobs])


def unpack(data: bytes) -> Any:
    position = _PREAMBLE.size

    def dereference(fields: dict[str, Any]) -> object:
        nonlocal position
        if _ARRAY not in fields:
            return fields
        kind, shape, size = fields[_ARRAY]
        blob, position = memoryview(data)[position : position + size], position + size
        array = np.array(orjson.loads(blob), object) if kind == _TEXTS else np.frombuffer(blob, kind).copy()
        return array.reshape(shape)

    try:
        version, header_size = _PREAMBLE.unpack_from(data)
        if not 1 <= version <= FORMAT_VERSION:
            raise StateError(f"it has format {version}, and this release reads up to format {FORMAT_VERSION}")
        position += header_size
        return json.loads(data[_PREAMBLE.size : position], object_hook=dereference)
    except (struct.error, ValueError, TypeError) as error:
        raise StateError(f"it is damaged ({type(error).__name__})") from None


def pieces(data: bytes, max_message_bytes: int) -> list[bytes]:
    """Of even size, so that two writers with different limits who make as many also make the same."""
    count = math.ceil(len(data) / min(MAX_RECORD_BYTES, max_message_bytes - WRAPPING_BYTES))
    size = math.ceil(len(data) / count)
    return [data[start : start + size] for start in range(0, len(data), size)]
