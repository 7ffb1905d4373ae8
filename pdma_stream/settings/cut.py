"""The times and the area to which input is cut, as people write them."""

import re
from datetime import date
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from pdma_stream.notation import parse_number, parse_time

_YEAR_3000 = 32_503_680_000
_CALENDAR_DIGITS = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_AREA = "must be four numbers, SOUTH,WEST,NORTH,EAST"


def _seconds(value: object) -> float:
    text = value.isoformat() if isinstance(value, date) else str(value).strip()
    try:
        seconds = parse_time(text)
    except ValueError:
        seconds = -1
    if not 0 <= seconds <= _YEAR_3000 or _CALENDAR_DIGITS.fullmatch(text):
        raise ValueError("must be Unix seconds, or a time since 1970 such as 2008-05-31T18:00")
    return seconds


def _four_numbers(value: object) -> list[float]:
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 4:
        raise ValueError(_AREA)
    try:
        return [parse_number(str(part).replace("−", "-")) for part in parts]
    except ValueError:
        raise ValueError(_AREA) from None


def _on_earth(area: tuple[float, ...]) -> tuple[float, ...]:
    south, west, north, east = area
    if not -90 <= south < north <= 90:
        raise ValueError(f"{_AREA}, with SOUTH below NORTH and both from -90 to 90")
    if max(abs(west), abs(east)) > 180 or west == east:
        raise ValueError(f"{_AREA}, with WEST and EAST apart and both from -180 to 180")
    return area


Moment = Annotated[float, BeforeValidator(_seconds)]
Area = Annotated[tuple[float, ...], BeforeValidator(_four_numbers), AfterValidator(_on_earth)]
