"""From the bytes of messages to the JSON values in them."""

import codecs
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json

from pdma_stream.arrays import Ints, Mask
from pdma_stream.service.ingress.rejections import WHOLE

# A zero byte, then the schema's id in four. Text in UTF-16 may begin with one zero, but not with two.
_SCHEMA_REGISTRY_MAGIC, _SCHEMA_REGISTRY_BYTES = b"\0\0", 5


class Parsed(NamedTuple):
    items: list[Any]
    """The members of each array, and the value of each other message."""
    places: Ints
    """The index of each item's message among the given messages."""
    indices: Ints
    """The index of each item in its message's array."""
    unreadable: dict[str, dict[int, str]]
    """By reason and by the message's place, why it has no items."""


class _Refusal(Exception):
    """Its arguments are the reason and the error text of a rejection."""


def parse(values: Sequence[bytes | None], wanted: list[int], most_bytes: int) -> Parsed:
    """The messages at the wanted places."""
    items: list[Any] = []
    counts, is_array = np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    unreadable: defaultdict[str, dict[int, str]] = defaultdict(dict)
    for place in wanted:
        try:
            content = _json(values[place], most_bytes)
        except _Refusal as refusal:
            reason, error = refusal.args
            unreadable[reason][place] = error
            continue
        if type(content) is list:
            items += content
            counts[place], is_array[place] = len(content), True
        else:
            items.append(content)
            counts[place] = 1
    return Parsed(items, *places_and_indices(counts, is_array), unreadable)


def places_and_indices(counts: Ints, is_array: Mask) -> tuple[Ints, Ints]:
    """Each item's message, and its index in that message, given how many items each message has."""
    places = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    return places, np.where(is_array[places], np.arange(len(places)) - firsts[places], WHOLE)


def without_prefixes(value: bytes) -> bytes:
    """What follows Schema Registry's framing and a byte order mark, if the message has them."""
    is_framed = value.startswith(_SCHEMA_REGISTRY_MAGIC)
    return value[_SCHEMA_REGISTRY_BYTES if is_framed else 0 :].removeprefix(codecs.BOM_UTF8)


def _json(value: bytes | None, most_bytes: int) -> Any:
    if not value:
        raise _Refusal("empty", "the message is a tombstone" if value is None else "the message is empty")
    if len(value) > most_bytes:
        raise _Refusal("too_large", f"{len(value):,} bytes are more than input.max_message_bytes")
    if value.startswith(_SCHEMA_REGISTRY_MAGIC) and len(value) > _SCHEMA_REGISTRY_BYTES:
        return _framed_json(value, most_bytes)
    try:
        # NaN is let through, so that it spoils only its own event.
        content = from_json(value.removeprefix(codecs.BOM_UTF8), allow_inf_nan=True, cache_strings="keys")
    except ValueError as error:
        if "recursion" in str(error):
            raise _Refusal("too_deep", "the JSON is nested more than 200 deep") from None
        raise _Refusal("bad_json", f"not JSON in UTF-8: {error}") from None
    if content == []:
        raise _Refusal("empty", "the array is empty")
    return content


def _framed_json(value: bytes, most_bytes: int) -> Any:
    schema, inside = int.from_bytes(value[:_SCHEMA_REGISTRY_BYTES]), value[_SCHEMA_REGISTRY_BYTES:]
    if inside.lstrip().startswith((b"{", b"[")):
        return _json(inside, most_bytes)
    cause = f"Avro or Protobuf in Schema Registry's framing (schema {schema}); only JSON is read"
    raise _Refusal("bad_json", cause)
