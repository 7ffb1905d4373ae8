"""What expressions have beyond plain JMESPath: the reserved names, and a few functions.

Each function gives null for a null argument, so that `||` can supply a default.
"""

from typing import Any

from jmespath.functions import Functions, signature

from pdma_producers.bridge.records import Record, Unusable
from pdma_stream.notation import parse_time

RESERVED_NAMES = ("message", "topic", "key", "headers", "now")
"""An expression writes them with a `$`, which no unquoted JMESPath name can have."""

_TEXT: Any = {"types": ["string", "null"]}
_GIVEN_TEXT: Any = {"types": ["string"]}
_NUMBER: Any = {"types": ["number", "null"]}
_TEXT_OR_NUMBER: Any = {"types": ["string", "number", "null"]}


class Scope(Functions):
    """Holds the message that is being converted. The library finds the functions by their `_func_` prefix."""

    def __init__(self, units_in_a_second: int = 1) -> None:
        self._units = units_in_a_second
        """`$now` and `to_time` are in the source's `time_unit`, so that they mix with its own times."""
        self.record = Record(None)
        self.message: Any = None
        self.now = 0.0

    @signature()
    def _func_reserved_message(self) -> Any:
        return self.message

    @signature()
    def _func_reserved_topic(self) -> str | None:
        return self.record.topic

    @signature()
    def _func_reserved_key(self) -> str | None:
        return _text(self.record.key)

    @signature()
    def _func_reserved_headers(self) -> dict[str, str | None]:
        return {name: _text(value) for name, value in self.record.headers}

    @signature()
    def _func_reserved_now(self) -> float:
        return self.now * self._units

    @signature(_TEXT, _GIVEN_TEXT)
    def _func_split(self, text: str | None, separator: str) -> list[str] | None:
        return None if text is None else text.split(separator)

    @signature(_TEXT, _GIVEN_TEXT, _GIVEN_TEXT)
    def _func_replace(self, text: str | None, old: str, new: str) -> str | None:
        return None if text is None else text.replace(old, new)

    @signature(_TEXT)
    def _func_lower(self, text: str | None) -> str | None:
        return None if text is None else text.lower()

    @signature(_TEXT_OR_NUMBER | {"variadic": True})
    def _func_concat(self, *parts: Any) -> str | None:
        if any(isinstance(part, list | dict | bool) for part in parts):  # The library checks only the first.
            raise Unusable("concat() takes texts and numbers")
        return None if None in parts else "".join(map(str, parts))

    @signature(_TEXT_OR_NUMBER)
    def _func_to_time(self, value: str | float | None) -> float | None:
        return parse_time(value.strip()) * self._units if isinstance(value, str) else value

    @signature(_NUMBER, _NUMBER)
    def _func_add(self, a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else a + b

    @signature(_NUMBER, _NUMBER)
    def _func_subtract(self, a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else a - b

    @signature(_NUMBER, _NUMBER)
    def _func_multiply(self, a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else a * b

    @signature(_NUMBER, _NUMBER)
    def _func_divide(self, a: float | None, b: float | None) -> float | None:
        return None if a is None or b is None else a / b


def _text(value: bytes | str | None) -> str | None:
    """Bytes that are no UTF-8 stay distinct, and fail the check of an id."""
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value
