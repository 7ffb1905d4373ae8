"""Whether JSON values have the fields of one type of message, and what is wrong with one that has not."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from pdma_stream.events import MAX_TIME
from pdma_stream.events.columns import Choice, Column, Flag, Names, Number, Time, either
from pdma_stream.notation import parse_number, parse_time

_LONGEST_REMEMBERED_TEXT = 40


class FieldCheck:
    """It checks many values at once and raises for none, so that junk costs little."""

    def __init__(self, message: Any, fields: Mapping[str, Column], *, ignores_bad_time: bool = False) -> None:
        """`message` is the TypedDict, and `fields` says what each of its fields holds."""
        message_or_other: Any = Annotated[message | Any, Field(union_mode="left_to_right")]
        self._one, self._many = TypeAdapter(message), TypeAdapter(list[message_or_other])
        self._fields, self._ignores_bad_time = fields, ignores_bad_time
        self._required = message.__required_keys__
        self._texts = {name for name, holds in fields.items() if not isinstance(holds, Number)}
        self._parsers = {
            name: parse_time if isinstance(holds, Time) else parse_number
            for name, holds in fields.items()
            if name not in self._texts
        }

    def passing(self, objects: Mapping[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
        """Those that have the right fields, in their plainest form. The keys are the caller's."""
        required = self._required
        complete = {key: item for key, item in objects.items() if item.keys() >= required}
        rewritten = {}
        for key in self._misfits(complete):
            plain, is_readable = self._from_text(complete[key])
            if is_readable:
                complete[key] = rewritten[key] = plain
            else:
                del complete[key]
        for key in self._misfits(rewritten):
            del complete[key]
        return complete

    def _misfits(self, objects: dict[int, dict[str, Any]]) -> list[int]:
        # A message comes back as a copy, and anything else as itself.
        checked = self._many.validate_python(list(objects.values()))
        return [key for (key, item), back in zip(objects.items(), checked, strict=True) if item is back]

    def _from_text(self, item: dict[str, Any]) -> tuple[dict[str, Any], bool]:
        """Fields may be written as in a file: numbers and times as text, and ids as whole numbers.

        Also returns whether every such text could be read.
        """
        plain, is_readable = dict(item), True
        for name, value in item.items():
            if name in self._texts:
                plain[name] = _ids_as_text(value)
            elif type(value) is str and name in self._parsers:
                if not (text := value.strip()):
                    plain[name] = None
                elif not math.isnan(number := _read(self._parsers[name], text)):
                    plain[name] = number
                else:
                    is_readable &= self._ignores_bad_time and name == "time"
        if self._ignores_bad_time and not _is_finite_number(plain.get("time")):
            plain["time"] = None
        return plain, is_readable

    def fault_of(self, item: object) -> str:
        """The first fault of a value that did not pass. No value is quoted: it may be a coordinate."""
        if not isinstance(item, dict):
            return "an event must be a JSON object"
        try:
            self._one.validate_python(self._from_text(item)[0])
        except ValidationError as error:
            return self._in_words(error)
        raise ValueError("the value has no fault")

    def _in_words(self, error: ValidationError) -> str:
        first = error.errors(include_url=False, include_input=False)[0]
        name = str(first["loc"][0])
        if first["type"] == "missing":
            return f"{name} is missing"
        match holds := self._fields[name]:  # Of a union's errors, pydantic's first names only one member.
            case Flag():
                return f"{name} must be true or false"
            case Choice():
                return f"{name} must be {either(tuple(map(repr, holds.words)))}"
            case Names():
                return f"{name} must be names with spaces between, a list of names, or *"
            case Time() if first["type"] == "float_type":
                return f"{name} must be Unix seconds or ISO 8601"
        return first["msg"].replace("Input should", f"{name} must")


def time_of(value: object) -> float:
    """What a field of a time would be read as, or NaN if it would not pass."""
    if type(value) is str:
        return _read(parse_time, value.strip())
    try:
        return (
            float(value)
            if (type(value) is int or type(value) is float) and math.isfinite(value)
            else math.nan
        )
    except OverflowError:
        return math.nan


def _read(parse: Callable[[str], float], text: str) -> float:
    """NaN if the text cannot be parsed. The events of one message often share their time."""
    return (_read_once if len(text) <= _LONGEST_REMEMBERED_TEXT else _read_anew)(parse, text)


def _read_anew(parse: Callable[[str], float], text: str) -> float:
    try:
        return parse(text)
    except (ValueError, OverflowError):
        return math.nan


_read_once = lru_cache(maxsize=1024)(_read_anew)


def _ids_as_text(value: Any) -> Any:
    if type(value) is list:
        return [str(each) if type(each) is int else each for each in value]
    return str(value) if type(value) is int else value


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= MAX_TIME
