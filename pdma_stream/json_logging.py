"""One JSON object a line, and only so many lines of one kind a minute."""

import logging
import sys
import traceback
from dataclasses import dataclass
from datetime import UTC, datetime

import orjson

from pdma_stream.settings.service import Log

_OURS = "pdma_stream"
_LONGEST_MESSAGE = 500


@dataclass
class _Window:
    began: float
    lines: int = 0


class RateLimit(logging.Filter):
    """A kind is one logging call in the code. Its next line says how many were held back."""

    def __init__(self, lines_per_minute: int) -> None:
        super().__init__()
        self._allowed = lines_per_minute
        self._windows: dict[tuple[str, int], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now, kind = record.created, (record.pathname, record.lineno)
        window = self._windows.setdefault(kind, _Window(now))
        if abs(now - window.began) >= 60:  # The wall clock may be set back.
            record.suppressed = max(0, window.lines - self._allowed)
            window.began, window.lines = now, 0
        window.lines += 1
        return window.lines <= self._allowed


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _printable(_message(record)[:_LONGEST_MESSAGE]),
        }
        if suppressed := getattr(record, "suppressed", 0):
            line["suppressed"] = suppressed
        if record.exc_info and (error := record.exc_info[1]):
            # A library's error may quote what it was sent, such as a request with its token.
            is_ours = record.name.startswith(_OURS)
            line["error"] = (
                _printable("".join(traceback.format_exception(error))) if is_ours else type(error).__name__
            )
        return orjson.dumps(line).decode()


def _message(record: logging.LogRecord) -> str:
    try:
        return record.getMessage()
    except (TypeError, ValueError, KeyError):  # `logging` would print the arguments, and not as JSON.
        return str(record.msg)


def _printable(text: str) -> str:
    return text.encode(errors="replace").decode()


def log_as_json(settings: Log) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonLines())
    handler.addFilter(RateLimit(settings.lines_per_minute))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger(_OURS).setLevel(settings.level.upper())
    logging.getLogger("aiokafka").propagate = True
    logging.captureWarnings(True)
