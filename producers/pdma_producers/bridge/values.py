"""From what an expression gives to what a column of events holds. The table then checks the ranges."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from pdma_producers.bridge.records import Unusable
from pdma_stream.events.columns import Choice, Column, Flag, Names, Number, Time, as_text
from pdma_stream.notation import parse_number, parse_time

UNITS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LARGEST_EXACT_FLOAT = 2**53
_LEAST_TODAY = 10**9  # In any unit, a Unix time has been larger than this since 2001.

Reader = Callable[[Any], Any]


def reader_of(holds: Column, time_unit: str, scale: float | None, lookup: Mapping[str, str]) -> Reader:
    """The reader is given no null and no empty text. It raises `Unusable` for a value of the wrong type."""
    if isinstance(holds, Time):
        return _time_reader(UNITS_IN_A_SECOND[time_unit])
    if isinstance(holds, Number):
        # Rounding makes 7900 * 0.001 come out as 7.9.
        return _number if scale is None else lambda value: float(f"{_number(value) * scale:.15g}")
    read = _names if isinstance(holds, Names) else _word if isinstance(holds, Choice) else _text
    if isinstance(holds, Flag):
        lookup = {"1": "true", "0": "false", **lookup}
    if isinstance(holds, Choice):
        lookup = {theirs.lower(): ours for theirs, ours in lookup.items()}
    return (lambda value: lookup.get(text := read(value), text)) if lookup else read


def _number(value: Any) -> float:
    try:
        if type(value) is str:
            return parse_number(value)
        if (type(value) is float or type(value) is int) and math.isfinite(value):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise Unusable(f"must be a finite number, and is {_described(value)}")


def _time_reader(units: int) -> Reader:
    def read(value: Any) -> float:
        try:
            if type(value) is str and ("-" in value or "T" in value):
                return parse_time(value.strip())
            number = _number(value)
        except (Unusable, ValueError, OverflowError):
            raise Unusable(f"must be a Unix time or ISO 8601, and is {_described(value)}") from None
        if number >= _LEAST_TODAY and number / units < _LEAST_TODAY / 10:
            raise Unusable("gives a time around 1970; is time_unit right?")
        return number / units

    return read


def _text(value: Any) -> str:
    if type(value) is str:
        return value
    if type(value) is int or (
        type(value) is float and value.is_integer() and abs(value) < _LARGEST_EXACT_FLOAT
    ):
        return str(int(value))
    raise Unusable(f"must be a text or a whole number, and is {_described(value)}")


def _word(value: Any) -> str:
    return as_text(value) if type(value) is bool else _text(value).lower()


def _names(value: Any) -> str:
    text = as_text([_text(name) for name in value]) if type(value) is list else _text(value)
    if not text.isprintable():
        raise Unusable("must be printable names")
    return text


def _described(value: Any) -> str:
    names = {
        str: "another text",
        bool: "true or false",
        list: "an array",
        dict: "an object",
        type(None): "null",
    }
    return names.get(type(value), "another number")
