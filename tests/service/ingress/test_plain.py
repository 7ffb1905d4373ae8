"""The quick way through plain messages gives what the careful way gives, to the byte."""

import json
import random

import pytest

from pdma_stream.events import KINDS
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.service.ingress.plain import PlainReader
from pdma_stream.service.log.packing import pack
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.wire.messages import INPUT_MESSAGES

T = 1_700_000_040
SETTINGS = ServiceSettings.model_validate({"input": {"max_message_bytes": 20_000}})
GOOD = {
    "positions": {"time": T, "user": "u", "lat": 45.123456, "lon": 10.654321, "station": "s1"},
    "utilization": {"time": T, "user": "u", "cpu": 0.5, "mips": 100, "memory_gb": 0.25},
    "links": {"time": T, "a": "s1", "b": "s2", "ms": 5},
    "servers": {"time": T, "server": "s1", "state": "down", "other_mips": 1, "other_gb": 2},
    "latencies": {"time": T, "user": "u", "server": "s1", "ms": 25},
    "acks": {"id": "main-1-1", "status": "completed", "time": T},
    "controls": {"time": T, "action": "move", "user": "u", "server": "s1", "until": T + 600, "by": "kim"},
    "placements": {"time": T, "user": "u", "server": "s1"},
    "services": {"time": T, "user": "u", "priority": 1, "pinned": True, "zones": "*", "session": "open"},
}
NOT_FOR_A_STRING = [b"\xed\xa0\x80", b"\xc0\xaf", b"\xff", b"\xf4\x90\x80\x80", b"\t", b"\0"]
ODD_VALUES = [
    *rb"""
    null true false NaN Infinity -Infinity nan [] {} [1] [null] 0 1 7 -0 -0.0 -0e0 0.1 1E+1 1e-999
    1e999 -1e999 5e-324 2.4703282292062328e-324 1.7976931348623159e308 0e99999999999999999999
    01 1. .5 +1 - 1e 0x1 1_0 9007199254740993 18446744073709551617 -9223372036854775809
    "" "7" "0.5" "s2" "up" "true" "closed" "failed" "2023-11-14T22:14:00Z" ["*"] ["b","a"] ["a",7]
    "\ud800" "\udc00" "\ud800\u0041" "\ud83d\ude97" "\u0000" "\u0073\u0031" "\/" "\x" "\u12" "a\nb"
    """.split(),
    *(b'"%s"' % text for text in NOT_FOR_A_STRING),
    *(b'"%s"' % text.encode() for text in ("é", "🚗", "\u2028", "\uffff", "u" * 129, "u" * 20_000)),
    *(b"1" + b"0" * zeros for zeros in (30, 308, 309, 4300)),
    *(b"1" * digits + b"e-%d" % digits for digits in (20, 900, 1900, 4299, 4301, 9000)),
    *(b"0." + b"0" * zeros + b"15e%d" % zeros for zeros in (30, 900, 1900, 9000)),
    *(b"[" * depth + b"]" * depth for depth in (198, 201, 900)),
]
ODD_KEYS = [b"extra", b"mark", b"", b"Time", b"time ", rb"ti\u006de", rb"\u0075ser", rb"\ud800", b"\xff"]
ODD_BYTES = [b"", *(bytes([byte]) for byte in b' \t\n\r\f\v\0,:"\\[]{}-.e0\xa0'), b"\xef\xbb\xbf"]


def outcome(kind, messages):
    decoded = Decoder(KINDS[kind], {"s1", "s2", "7"}, SETTINGS).decode(messages)
    return pack([decoded.events.columns(), decoded.offsets]), decoded.mark, repr(decoded.rejections)


def assert_read_alike(kind, values):
    """Returns how many messages went the quick way."""
    messages = [(place * 7 % 50, value) for place, value in enumerate(values)]  # As of several partitions.
    quickly = outcome(kind, messages)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PlainReader, "_content", lambda *_: [])
        assert quickly == outcome(kind, messages)
    return len(values) - len(PlainReader(INPUT_MESSAGES[kind], 20_000).read(values).left)


def fields_of(kind):
    return [(name.encode(), json.dumps(value).encode()) for name, value in GOOD[kind].items()]


def as_object(fields):
    return b"{%s}" % b",".join(b'"%s":%s' % field for field in fields)


def any_number(rng):
    digits = "".join(rng.choices("0123456789", k=rng.randint(1, 30)))
    return f"{rng.randint(0, 9)}.{digits}{rng.choice(['', 'e1', 'E-2', 'e-310'])}".encode()


def any_event(kind, rng):
    fields = fields_of(kind)
    for _ in range(rng.choice([0, 0, 0, 1, 1, 2])):
        place = rng.randrange(len(fields))
        name, value = fields[place][0], rng.choice([rng.choice(ODD_VALUES), any_number(rng)])
        changes = [[], [(name, value)], [fields[place], (name, value)], [(rng.choice(ODD_KEYS), value)]]
        fields[place : place + 1] = rng.choice(changes)
    rng.shuffle(fields)
    return as_object(fields).replace(b'"u"', b'"u%d"' % rng.randrange(6))


def any_message(kind, rng):
    if rng.random() < 0.1:
        return rng.choice([None, b"", b'{"mark":%d}' % T, *ODD_VALUES[:12]])
    events = [any_event(kind, rng) for _ in range(rng.randint(1, 3))]
    message = events[0] if rng.random() < 0.5 else b"[%s]" % b",".join(events)
    if rng.random() < 0.25:
        at = rng.choice([0, len(message), rng.randrange(len(message))])
        return message[:at] + rng.choice(ODD_BYTES) + message[at + rng.randrange(2) :]
    return message


@pytest.mark.parametrize("kind", KINDS)
def test_every_odd_value_in_every_field_is_read_alike(kind):
    good = fields_of(kind)
    for name in [*map(str.encode, KINDS[kind].column_names()), b"extra"]:
        others = [field for field in good if field[0] != name]
        assert_read_alike(kind, [as_object([*others, (name, value)]) for value in ODD_VALUES])
        assert_read_alike(kind, [as_object([(name, value), *good]) for value in ODD_VALUES])


@pytest.mark.parametrize("kind", KINDS)
def test_mixed_and_damaged_messages_are_read_alike(kind):
    rng = random.Random(kind)
    quick = sum(assert_read_alike(kind, [any_message(kind, rng) for _ in range(50)]) for _ in range(30))
    assert 300 < quick < 1200


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_array_of_plain_events_goes_the_quick_way(kind):
    assert assert_read_alike(kind, [json.dumps([GOOD[kind]] * 150).encode()]) == 1


def test_after_many_misses_the_rest_goes_the_careful_way():
    plain, other = (json.dumps(GOOD["positions"] | extra).encode() for extra in ({}, {"speed": 3}))
    assert assert_read_alike("positions", [plain, *[other] * 100, plain]) == 1
