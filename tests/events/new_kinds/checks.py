"""Tests of a package that has the kinds in declarations.txt. `test_new_kind.py` makes one, and runs these."""

import asyncio
import json
import runpy
import sys
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from pdma_producers import replay
from pdma_producers.packing import Packer
from pdma_producers.schedule import Schedule
from pdma_stream import (
    InputError,
    Orders,
    Pings,
    Positions,
    Scenario,
    Scheduler,
    load_policy,
    load_scenario,
    simulate,
)
from pdma_stream.cli.main import main
from pdma_stream.events import KINDS
from pdma_stream.scheduler.state import state
from pdma_stream.scheduler.state.newest import without_superseded
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.settings.service import ServiceSettings
from pdma_stream.wire.messages import event_rows
from pdma_stream.wire.topics import OPTIONAL_INPUTS, Topics
from tests.support.logs import Logs
from tests.support.worlds import START as T

SCRIPTS = Path(__file__).parents[3] / "scripts"
PINGS = [
    {"time": T + 1, "user": "ann", "ms": 30},
    {"time": T + 2, "user": "ann", "server": "b", "ms": 31.5},
    {"time": T + 3, "user": "bob", "ms": 9},
]
ORDERS = [
    {"time": T + 1, "action": "halt", "until": T + 600},
    {"time": T + 2, "action": "shift", "user": "bob", "server": "a"},
]


def write_scenario(folder, regions=("", "")):
    files = {
        "stations": "id,lat,lon,region\na,0,0,{}\nb,0,1,{}\n".format(*regions),
        "positions": f"time,user,station\n{T},ann,a\n{T},bob,b\n{T + 60},ann,a\n",
        "pings": f"timestamp;user;server;RTT\n{T + 3};bob;;9\n{T + 1};ann;;30\n{T + 2};ann;b;31,5\n",
        "orders": f"time,action,user,server,until\n{T + 1},HALT,,,{(T + 600) * 1000}\n{T + 2},shift,bob,a,\n",
    }
    for name, content in files.items():
        (folder / f"{name}.csv").write_text(content)
    return folder


def pdma(*arguments):
    sys.argv = ["pdma", *map(str, arguments)]
    with pytest.raises(SystemExit) as ending:
        main()
    assert not ending.value.code


def decode(kind, *values):
    return Decoder(kind, {"a", "b"}, ServiceSettings()).decode(enumerate(values))


@pytest.fixture
def applied():
    """Gives the events that each region's state has applied."""
    state.APPLIED.clear()

    def by_region():
        found = {}
        for region, events in state.APPLIED:
            found.setdefault(region, []).extend(event_rows(events))
        return found

    return by_region


each_layout = pytest.mark.parametrize(
    ("regions", "expected"),
    [
        (("one", "one"), {"one": PINGS + ORDERS}),
        (("west", "east"), {"west": PINGS[:2] + ORDERS, "east": PINGS[2:] + ORDERS}),
    ],
)


@each_layout
def test_from_a_file_to_the_state(tmp_path, applied, regions, expected):
    elsewhere = (write_scenario(tmp_path, regions) / "pings.csv").rename(tmp_path / "elsewhere")
    pdma("simulate", tmp_path, "--pings", elsewhere, "--out", tmp_path / "out")
    assert applied() == expected


@each_layout
def test_from_the_replays_messages_through_the_logs_to_the_state(tmp_path, applied, regions, expected):
    scenario = load_scenario(write_scenario(tmp_path, regions))
    logs, packer = Logs(scenario.stations), Packer(dict.fromkeys(KINDS, 2), batch=2)
    for events in next(iter(Schedule(scenario, 60, float("inf")))).events:
        logs.send(decode(type(events), *(message.value for message in packer.messages(events))).events)
    logs.tick()
    assert {region: sorted(rows, key=str) for region, rows in applied().items()} == {
        region: sorted(rows, key=str) for region, rows in expected.items()
    }


@pytest.mark.parametrize("regions", [("east", "east"), ("west", "east")])
def test_an_event_waits_for_its_users_first_position(tmp_path, applied, regions):
    positions = Positions.of(time=[T, T + 60, T + 120], user=["ann", "ann", "bob"], station=["a", "a", "b"])
    stations = load_scenario(write_scenario(tmp_path, regions)).stations
    list(simulate(Scenario(stations, positions, pings=Pings.of(**PINGS[2]))))
    assert applied() == {"east": PINGS[2:]}


def test_its_user_is_not_forgotten_before_its_first_position(tmp_path):
    scheduler = Scheduler(load_scenario(write_scenario(tmp_path)).stations, load_policy())
    scheduler.submit(Positions.of(time=[T, T + 60, T + 120], user="ann", station="a"), Pings.of(**PINGS[2]))
    scheduler.advance()
    assert scheduler._state.users.id.tolist() == ["ann", "bob"]


def test_messages_are_checked_as_the_schema_says():
    document = json.loads(runpy.run_path(str(SCRIPTS / "asyncapi.py"))["document"]())
    schema = Draft7Validator(document | {"$ref": "#/components/schemas/OrderMessage"})
    changes = [
        {},
        {"until": "1970-01-02T00:00Z", "user": 7},
        {"action": "go"},
        {"until": -1},
        {"until": "soon"},
    ]
    messages = [ORDERS[0] | change for change in changes]
    decoded = decode(Orders, *(json.dumps(message).encode() for message in messages))
    assert event_rows(decoded.events) == [ORDERS[0], ORDERS[0] | {"until": 86_400, "user": "7"}]
    assert [rejection.error for rejection in decoded.rejections] == [
        "action must be 'halt' or 'shift'",
        "until must be a number from 0 to 32503680000, not -1.0",
        "until must be Unix seconds or ISO 8601",
    ]
    assert list(map(schema.is_valid, messages)) == [True, True, False, False, False]
    assert document["channels"]["pings"]["address"] == "{prefix}.pings"


def test_a_file_is_checked(tmp_path):
    (write_scenario(tmp_path) / "bad").write_text(f"time,user,lag\n{T},ann,70000\n")
    with pytest.raises(InputError, match="line 2: ms must be a number from 0 to 60000"):
        load_scenario(tmp_path, pings=tmp_path / "bad", columns={"pings.ms": "lag"})


def test_a_cut_drops_earlier_samples_and_keeps_earlier_actions(tmp_path):
    scenario = load_scenario(write_scenario(tmp_path), from_time=T + 2)  # Only ann has a position after that.
    assert (event_rows(scenario.pings), event_rows(scenario.orders)) == (PINGS[1:2], ORDERS[:1])


def test_a_backlog_keeps_every_sample():
    assert without_superseded(Pings.of(time=[1, 2], user="ann", ms=[5, 6])).ms.tolist() == [5, 6]


def test_an_export_has_them(tmp_path):
    pdma("export", write_scenario(tmp_path), "--out", tmp_path / "clean")
    scenario = load_scenario(tmp_path / "clean")
    assert (event_rows(scenario.pings), event_rows(scenario.orders)) == (PINGS, ORDERS)


def test_only_those_who_use_the_topics_need_them(tmp_path, monkeypatch):
    async def ensure_topics(_, wanted):
        return dict.fromkeys(wanted, 1)

    monkeypatch.setattr(replay, "ensure_topics", ensure_topics)
    read = load_scenario(write_scenario(tmp_path))
    schedule = Schedule(Scenario(read.stations, read.positions, pings=read.pings), 60, 1)
    asked_for = asyncio.run(replay.partitions_for(schedule, None, Topics()))
    assert list(asked_for) == ["positions", "utilization", "links", "servers", "pings"]
    assert {"pings", "orders"} <= set(OPTIONAL_INPUTS)


def test_the_production_overlay_can_be_given_the_topics():
    assert "{name: pdma.pings}" in runpy.run_path(str(SCRIPTS / "kafka_topics.py"))["manifest"]()
