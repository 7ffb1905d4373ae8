"""Reads a sample file as the records that its source would give."""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf import text_format
from google.transit.gtfs_realtime_pb2 import FeedMessage

from pdma_producers.bridge.loading import Plan, read_text
from pdma_producers.bridge.records import Record
from pdma_producers.bridge.scrapes import answer_from_scrape
from pdma_producers.payloads import json_of
from pdma_stream.errors import InputError


def read_sample(path: Path, plan: Plan, topic: str | None, labels: Mapping[str, str]) -> list[Record]:
    if topic is None and not {"+", "#"} & set(configured := getattr(plan.source, "topic", "")):
        topic = configured or None
    if plan.rules.format == "gtfs-realtime":
        return [Record(_protobuf(path), topic)]
    text = read_text(path)
    if plan.rules.format == "prometheus":
        if text.lstrip().startswith("{"):
            return [Record(text.encode())]
        try:
            return [Record(answer_from_scrape(text, plan, labels, round(time.time(), 3)))]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    lines = [line for line in text.split("\n") if line.strip()]
    is_json_lines = len(lines) > 1 and isinstance(_parsed(lines[0]), dict | list)
    return [_record(message, topic) for message in (lines if is_json_lines else [text])]


def _protobuf(path: Path) -> bytes:
    try:
        if path.suffix.lower() in (".textproto", ".txtpb", ".asciipb", ".txt"):
            return bytes(text_format.Parse(read_text(path), FeedMessage()).SerializePartialToString())
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except text_format.ParseError as error:
        raise InputError(f"{path}, line {error.GetLine()}: not a GTFS Realtime feed in text form") from None


def _parsed(text: str) -> Any:
    with suppress(ValueError):
        return json_of(text.encode())


def _record(text: str, topic: str | None) -> Record:
    """An object with `value`, and else only `topic`, `key` or `headers`, stands for a whole record."""
    match _parsed(text):
        case {"value": value, **rest} if rest and rest.keys() <= {"topic", "key", "headers"}:
            headers: Any = rest["headers"] if isinstance(rest.get("headers"), dict) else {}
            return Record(
                _bytes(value),
                str(rest["topic"]) if rest.get("topic") else topic,
                _bytes(rest.get("key")),
                [(name, _bytes(header)) for name, header in headers.items()],
            )
    return Record(text.encode(), topic)


def _bytes(value: Any) -> bytes | None:
    if value is None:
        return None
    return value.encode() if isinstance(value, str) else json.dumps(value).encode()
