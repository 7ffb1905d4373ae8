"""A quick way through messages that hold nothing but events in their plainest form.

It refuses nothing. Whatever it is unsure of, it leaves to `decode.py`, which would read the rest alike.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple, get_type_hints

import msgspec
import numpy as np

from pdma_stream.arrays import Ints
from pdma_stream.service.ingress.parse import places_and_indices

_STRETCH_BYTES = 2000  # A number of twice as many digits covers one whole stretch.
_MOST_MISSES_OVER_EVENTS = 32  # A miss costs time, and a producer that adds a field adds it to all.


class Plain(NamedTuple):
    fields: dict[str, list[Any]]
    """The value in each event, which is None if it was left out."""
    places: Ints
    """The index of each event's message among the given messages."""
    indices: Ints
    """The index of each event in its message's array."""
    left: list[int]
    """The places of the messages that were not read."""


class PlainReader:
    def __init__(self, message: Any, most_bytes: int) -> None:
        """`message` is the TypedDict that defines an event."""
        fields: list[Any] = [
            (name, hint) if name in message.__required_keys__ else (name, hint, None)
            for name, hint in get_type_hints(message).items()
        ]
        # msgspec would skip an unknown field without checking its text or its depth.
        event: Any = msgspec.defstruct("Event", fields, kw_only=True, forbid_unknown_fields=True, gc=False)
        self._names: tuple[str, ...] = event.__struct_fields__
        self._decode, self._most_bytes = msgspec.json.Decoder(event | list[event]).decode, most_bytes

    def read(self, values: Sequence[bytes | None]) -> Plain:
        events: list[Any] = []
        counts, is_array = np.ones(len(values), np.int64), np.zeros(len(values), bool)
        misses = 0
        for place, content in enumerate(map(self._content, values)):
            if type(content) is not list:
                events.append(content)
                continue
            events += content
            counts[place], is_array[place] = len(content), True
            misses += not content
            if misses > len(events) + _MOST_MISSES_OVER_EVENTS:
                counts[place + 1 :] = 0
                break
        places, indices = places_and_indices(counts, is_array)
        flat = list(chain.from_iterable(map(msgspec.structs.astuple, events)))
        fields = {name: flat[first :: len(self._names)] for first, name in enumerate(self._names)}
        return Plain(fields, places, indices, np.flatnonzero(counts == 0).tolist())

    def _content(self, value: bytes | None) -> Any:
        """An event or a list of them, which is empty if the message is not plain."""
        if not value or len(value) > self._most_bytes:
            return []
        if len(value) > _STRETCH_BYTES and _may_hold_a_long_number(value):
            return []
        try:
            return self._decode(value)
        except (msgspec.DecodeError, UnicodeError):
            return []


def _may_hold_a_long_number(value: bytes) -> bool:
    """pydantic refuses one of more than 4,300 digits, and msgspec does not."""
    ends = range(_STRETCH_BYTES, len(value) + 1, _STRETCH_BYTES)
    return any(value.find(b",", end - _STRETCH_BYTES, end) < 0 for end in ends)
