"""Numbers, times and ids as they are written in text. What cannot be parsed raises ValueError."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime


def parse_number(text: str) -> float:
    value = float(text)
    if "_" in text or not math.isfinite(value):  # Python alone takes 1_0, nan and inf for numbers.
        raise ValueError(text)
    return value


def parse_time(text: str) -> float:
    """Unix seconds, from those or from ISO 8601, which is UTC unless it names a zone."""
    try:
        return parse_number(text)
    except ValueError:
        return _parse_iso_time(text)


def _parse_iso_time(text: str) -> float:
    if text[8:9] in (".", ","):  # `fromisoformat` takes any character between date and time.
        raise ValueError(text)
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def utc(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def as_cell(text: str) -> str:
    """Text that no spreadsheet runs as a formula. Some of them start a new cell at a semicolon."""
    return re.sub(r"(^|;)(?='*\s*[=+\-@])", r"\1'", text)


def from_cell(cell: str) -> str:
    """Undoes `as_cell`."""
    return re.sub(r"(^|;)'(?='*\s*[=+\-@])", r"\1", cell)
