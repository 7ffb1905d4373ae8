"""A good event of each kind, and a decoder that knows three stations."""

import json

from pdma_stream import Stations
from pdma_stream.events import KINDS
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.settings.service import ServiceSettings

T = 1_700_000_040  # 2023-11-14 22:14:00 UTC.
SETTINGS = ServiceSettings()
STATIONS = Stations.of(id=["s1", "s2", "7"], lat=[45.12, 45.13, 45.12], lon=[10.65, 10.65, 10.66])
GOOD = {
    "placements": {"time": T, "user": "u", "server": "s1"},
    "services": {"time": T, "user": "u", "max_delay_ms": 9, "priority": 1, "pinned": True, "zones": "*"},
    "positions": {"time": T, "user": "u", "lat": 45.123456, "lon": 10.654321},
    "utilization": {"time": T, "user": "u", "cpu": 0.5},
    "links": {"time": T, "a": "s1", "b": "s2", "ms": 5},
    "servers": {"time": T, "server": "s1", "state": "down"},
    "latencies": {"time": T, "user": "u", "server": "s1", "ms": 25},
    "controls": {"time": T, "action": "move", "user": "u", "server": "s1", "until": T + 600, "by": "kim"},
    "acks": {"id": "main-1-1", "status": "completed"},
}
ABSENT = ...


def decoder(kind):
    return Decoder(KINDS[kind], set(STATIONS.id), SETTINGS)


def decode(kind, *messages):
    encoded = [m if m is None or isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
    return decoder(kind).decode(enumerate(encoded))


def event(kind, **changes):
    return {name: value for name, value in (GOOD[kind] | changes).items() if value is not ABSENT}
