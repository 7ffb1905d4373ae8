"""The JSON in a message, in the forms that a worker takes."""

import codecs
from typing import Any

from pydantic_core import from_json

_SCHEMA_REGISTRY_MAGIC, _SCHEMA_REGISTRY_BYTES = b"\0\0", 5


def json_of(value: bytes) -> Any:
    """Raises a ValueError that quotes nothing of the message. NaN passes, to spoil only one event."""
    if value.startswith(_SCHEMA_REGISTRY_MAGIC):
        value = value[_SCHEMA_REGISTRY_BYTES:]
    return from_json(value.removeprefix(codecs.BOM_UTF8), allow_inf_nan=True, cache_strings="keys")
