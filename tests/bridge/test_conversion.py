"""From messages to events: every kind of input, and every way to be wrong."""

import asyncio
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdma_producers.bridge.conversion import Converter
from pdma_producers.bridge.loading import load_plans
from pdma_producers.bridge.outlet import Outlet
from pdma_producers.bridge.records import Record
from pdma_stream.events import KINDS, StationIds
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.settings.service import ServiceSettings
from tests.support.bridge import write_config

T = 1717434005
FIX = {"time": T, "user": "van", "lat": 1.5, "lon": 2.5}
GOOD = {
    "positions": (FIX, "van"),
    "utilization": ({"time": T, "user": "van", "cpu": 0.5, "mips": 100}, "van"),
    "links": ({"a": "s2", "b": "s1", "ms": None}, "s1|s2"),
    "servers": ({"time": T, "server": "s1", "state": "down", "by_orchestrator": True}, "s1"),
    "acks": ({"id": "main-1-1", "status": "failed"}, "main-1-1"),
    "placements": ({"time": T, "user": "van", "server": ""}, "van"),
    "services": ({"time": T, "user": "van", "priority": 3, "pinned": False, "zones": "north"}, "van"),
    "latencies": ({"time": T, "user": "van", "server": "s1", "ms": 8}, "van"),
    "controls": ({"time": T, "action": "move", "user": "van", "server": "s1", "until": T + 9}, "van"),
}


@pytest.fixture(scope="module")
def converter(tmp_path_factory):
    """Each field is read from the key of its own name, unless `fields` says otherwise."""
    folder = tmp_path_factory.mktemp("config")

    def make(to="positions", fields=None, **keys):
        fields = {name: name for name in KINDS[to].declared} | (fields or {})
        (plan,) = load_plans(write_config(folder, {"kind": "webhook", "to": to, "fields": fields} | keys))
        return Converter(plan.rules, 1000)

    return make


def convert(converter, *messages):
    values = [m if isinstance(m, bytes | None) else json.dumps(m).encode() for m in messages]
    return converter.convert(map(Record, values), T + 0.5)


def events_of(converted):
    return [json.loads(event.value) for event in converted.events]


def worker_rejections(kind, converted):
    stations = StationIds(["s1", "s2"])
    stations.zones = frozenset(["north"])
    messages = list(enumerate(event.value for event in converted.events))
    return {
        reason for _, reason in Decoder(KINDS[kind], stations, ServiceSettings()).decode(messages).rejected
    }


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input_can_be_fed(converter, kind):
    event, key = GOOD[kind]
    converted = convert(converter(kind), event)
    assert (events_of(converted), converted.events[0].key.decode()) == ([event], key)
    assert worker_rejections(kind, converted) == set()


JUNK = st.sampled_from(
    [
        None,
        True,
        0,
        -1,
        0.5,
        1e300,
        10**400,
        float("nan"),
        "",
        " ",
        "7",
        "x",
        "s1",
        "\n",
        "x" * 200,
        [],
        [1],
        {},
    ]
)


@pytest.mark.parametrize("kind", KINDS)
def test_junk_is_accounted_for_and_a_worker_takes_what_passes(converter, kind):
    ours = converter(kind)

    @settings(max_examples=15, derandomize=True, deadline=None, database=None)
    @given(
        st.lists(st.dictionaries(st.sampled_from(list(KINDS[kind].declared)), JUNK, max_size=2), min_size=20)
    )
    def check(changes):
        converted = convert(ours, *(GOOD[kind][0] | change for change in changes))
        assert len(converted.events) + converted.rejected.total() + converted.skipped.total() == len(changes)
        assert worker_rejections(kind, converted) <= {"unknown_station", "unknown_zone"}

    check()


@pytest.mark.parametrize(
    ("message", "reason", "error"),
    [
        (b"{", "unreadable", "not JSON in UTF-8"),
        (b"[" * 5000, "unreadable", "recursion limit"),
        (b" " * 1_000_001, "too_large", "over 1,000,000 bytes (max_bytes)"),
        (FIX | {"user": None}, "bad_field", "fields.user: is missing"),
        (FIX | {"user": 1.5}, "bad_field", "fields.user: must be a text or a whole number"),
        (FIX | {"lat": [45.0123]}, "bad_field", "fields.lat: must be a finite number, and is an array"),
        (FIX | {"lat": True}, "bad_field", "and is true or false"),
        (FIX | {"time": "03/06/2024"}, "bad_field", "fields.time: must be a Unix time or ISO 8601"),
        (FIX | {"time": T * 1000}, "bad_value", "is time_unit right?"),
        (FIX | {"lat": 145.0123}, "bad_value", "lat must be a number from -90 to 90"),
        ([FIX], "bad_field", 'set each = "@"'),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_names_its_cause_and_spares_its_neighbours(converter, message, reason, error):
    converted = convert(converter(), FIX, message, FIX)
    assert (events_of(converted), converted.rejected) == ([FIX, FIX], {reason: 1})
    assert error in converted.faults[0].error
    assert "45.0123" not in converted.faults[0].error


@pytest.mark.parametrize(
    ("unit", "expression", "given"),
    [
        ("s", "time", f"{T}.5"),
        ("ms", "time", T * 1000 + 500),
        ("us", "time", str(T * 10**6 + 500_000)),
        ("ns", "time", T * 10**9 + 500_000_000),
        ("ms", "time", "2024-06-03T19:00:05.5+02:00"),
        ("ms", "time || $now", None),
        ("ms", "add(to_time(time), `500`)", "2024-06-03 17:00:05"),
    ],
)
def test_times_in_every_unit(converter, unit, expression, given):
    converted = convert(converter(fields={"time": expression}, time_unit=unit), FIX | {"time": given})
    assert events_of(converted)[0]["time"] == pytest.approx(T + 0.5, abs=1e-6)


def test_only_a_real_null_takes_a_link_down(converter):
    link = {"a": "s1", "b": "s2"}
    messages = [link | {"p": {"ms": None}}, link | {"p": {}}, link, link | {"p": {"ms": ""}}]
    converted = convert(converter("links", {"ms": "p.ms"}), *messages)
    assert (events_of(converted), converted.rejected) == ([link | {"ms": None}], {"bad_field": 3})


@pytest.mark.parametrize(
    "ms",
    [
        "divide(us, `1000`)",
        "rtt || latency",
        "$message.rtt",
        "to_number(text)",
        "rtt != `null` && rtt || backup",
    ],
)
def test_a_null_that_an_expression_only_runs_into_takes_no_link_down(converter, ms):
    converted = convert(converter("links", {"ms": ms}), {"a": "s1", "b": "s2", "text": "12 ms"})
    assert (converted.events, converted.faults[0].error) == ([], "fields.ms: is missing")


def test_a_null_that_is_spelt_out_counts_and_a_missing_server_does_not(converter):
    link = {"a": "s1", "b": "s2"}
    down = convert(converter("links", {"ms": "is_up && rtt || `null`"}), link | {"is_up": False, "rtt": 0})
    outer = convert(converter("links", {"ms": "$message.rtt"}, each="ends"), {"rtt": None, "ends": [link]})
    assert events_of(down) == events_of(outer) == [link | {"ms": None}]
    placement = {"time": T, "user": "van"}
    placed = convert(converter("placements", {"server": "lower(node)"}), placement, placement | {"node": ""})
    assert (events_of(placed), placed.rejected) == ([placement | {"server": ""}], {"bad_field": 1})


@pytest.mark.parametrize(("unit", "given"), [("ms", T), ("us", T * 1000), ("ns", T)])
def test_a_time_in_a_larger_unit_is_rejected(converter, unit, given):
    assert "is time_unit right?" in convert(converter(time_unit=unit), FIX | {"time": given}).faults[0].error


def test_a_source_that_gives_only_stations_says_that_one_is_missing(tmp_path):
    fields = {name: name for name in ("time", "user", "station")}
    (plan,) = load_plans(write_config(tmp_path, {"kind": "webhook", "to": "positions", "fields": fields}))
    assert convert(Converter(plan.rules, 1000), FIX).faults[0].error == "fields.station: is missing"


@pytest.mark.parametrize(
    ("keys", "factor"), [({}, 1000), ({"scale": {"ms": 0.5}}, 500), ({"fields": {"ms": "value[1]"}}, None)]
)
def test_a_scale_comes_on_top_of_the_presets(tmp_path, keys, factor):
    source = {"kind": "prometheus", "url": "http://127.0.0.1:1", "preset": "blackbox"} | keys
    assert load_plans(write_config(tmp_path, source))[0].rules.scale.get("ms") == factor


def test_words_are_looked_up_and_long_ids_stay_exact(converter):
    servers = converter("servers", lookup={"state": {"NotReady": "down"}, "server": {"17": "s1"}})
    messages = [{"time": T, "server": 17, "state": "NotReady"}, {"time": T, "server": "s2", "state": "UP"}]
    assert [(e["server"], e["state"]) for e in events_of(convert(servers, *messages))] == [
        ("s1", "down"),
        ("s2", "up"),
    ]
    assert convert(converter(), FIX | {"user": 89490200001234567891}).events[0].key == b"89490200001234567891"


def test_an_ack_is_keyed_by_its_user_if_the_message_has_one(converter):
    converted = convert(converter("acks", {"user": "who"}), GOOD["acks"][0] | {"who": "van"})
    assert (converted.events[0].key, events_of(converted)) == (b"van", [GOOD["acks"][0]])


def test_framing_is_taken_off_and_a_tombstone_is_no_fault(converter):
    plain = json.dumps(FIX).encode()
    converted = convert(converter(), b"\0\0\0\0\7" + plain, b"\xef\xbb\xbf" + plain, None, b"")
    assert (events_of(converted), converted.skipped, converted.rejected) == ([FIX] * 2, {"empty": 2}, {})


def test_a_flood_of_faults_is_counted_but_not_kept(converter):
    converted = convert(converter(each="@"), [0] * 5000 + [FIX], 7)
    assert (len(converted.events), converted.rejected, len(converted.faults)) == (1, {"bad_field": 5001}, 20)


def test_large_messages_are_sent_a_few_at_a_time_and_in_order(converter):
    class Batches(Outlet, list):
        def account(self, messages, converted):
            assert not converted.rejected

        async def send(self, events):
            self.append([event.key for event in events])

    users, outlet = [str(number) for number in range(7)], Batches("test", converter())
    messages = [json.dumps(FIX | {"user": user, "padding": "x" * 900_000}).encode() for user in users]
    asyncio.run(outlet.forward(list(map(Record, messages))))
    assert outlet == [[b"0", b"1", b"2"], [b"3", b"4", b"5"], [b"6"]]


def test_an_event_that_a_worker_would_refuse_for_its_size_is_not_sent(converter):
    converted = convert(converter("services"), GOOD["services"][0] | {"zones": list(range(500))})
    assert (converted.events, converted.rejected) == ([], {"too_large": 1})
