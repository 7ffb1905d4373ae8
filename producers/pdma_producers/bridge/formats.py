"""From the bytes of a record to the messages in it, as JSON values."""

from collections.abc import Callable
from typing import Any

from google.protobuf.json_format import Error as JsonFormatError
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import DecodeError
from google.transit.gtfs_realtime_pb2 import FeedMessage

from pdma_producers.bridge.records import Unusable
from pdma_producers.payloads import json_of


def _json(value: bytes) -> list[Any]:
    try:
        return [json_of(value)]
    except ValueError as error:
        raise Unusable(f"not JSON in UTF-8: {error}") from None


def _gtfs_realtime(value: bytes) -> list[Any]:
    """The names are those of gtfs-realtime.proto. A 32-bit coordinate gets its shortest decimal form."""
    try:
        feed = FeedMessage.FromString(value)
        if feed.HasField("header"):
            return [MessageToDict(feed, preserving_proto_field_name=True)]
    except (DecodeError, JsonFormatError, ValueError):
        pass
    raise Unusable("not a GTFS Realtime feed in protobuf")


def _prometheus(value: bytes) -> list[Any]:
    """Each series of an instant query's answer is a message."""
    match _json(value):
        case [{"data": {"resultType": "vector", "result": list(series)}}]:
            return series
    raise Unusable("not Prometheus's answer to a query that gives an instant vector")


FORMATS: dict[str, Callable[[bytes], list[Any]]] = {
    "json": _json,
    "gtfs-realtime": _gtfs_realtime,
    "prometheus": _prometheus,
}
