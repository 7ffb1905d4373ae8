"""`pdma record`, on messages that the tests put on a real broker."""

import asyncio
import json
import shlex
import sys
from contextlib import nullcontext
from dataclasses import replace

import pytest

from pdma_stream import Settings, load_scenario, summarize
from pdma_stream.demo.broker import embedded_broker
from pdma_stream.events import FILE_KINDS
from pdma_stream.service.recording import record as recording
from pdma_stream.service.recording.deployment import as_toml
from pdma_stream.settings.sources import load_settings
from pdma_stream.wire.messages import event_rows
from pdma_stream.wire.metadata import metadata_of
from tests.support.command import pdma
from tests.support.measured import with_measurements
from tests.support.recording import Tape, figures_as_run, played, record, rows
from tests.support.secure_kafka import secure_kafka
from tests.support.service import Deployment, Program, wait_for
from tests.support.worlds import (
    START,
    random_scenario,
    stations_at,
    with_controls,
    with_maintenance,
    with_needs,
)

STATIONS = stations_at({"a": 0, "b": 10, "c": 20}, zone="z")


@pytest.fixture(autouse=True)
def _without_progress(monkeypatch):
    """On a slow machine, its lines would stand before an error's."""
    monkeypatch.setattr("pdma_stream.traces.progress.QUIET_S", 3600)


def fix(time, user="ann", station="a"):
    return {"time": time, "user": user, "station": station}


def command(time, user, source, target, **more):
    action = "release" if not target else "migrate" if source else "place"
    fields = {"action": action, "user": user, "source": source, "target": target}
    return {"id": f"main-{time}-{user}", "region": "main", "time": time} | fields | more


def whole_world():
    world = with_controls(with_maintenance(with_needs(random_scenario(1), 1), 1), 1)
    return with_measurements(world, 1)


def as_rows(table):
    return sorted(map(json.dumps, event_rows(table)))


def test_every_kind_of_input_reads_back_as_it_was_sent_and_advice_places_nothing(deployment):
    world, tape = whole_world(), Tape()
    reports = [{"time": START + 7.5 * n, "user": f"u{n % 5}", "server": f"s{n % 3}"} for n in range(20)]
    world = replace(
        world, placements=type(world.placements).of(**{k: [r[k] for r in reports] for k in reports[0]})
    )
    for events in world.events():
        messages = event_rows(events)
        tape.add(events.name, *messages[:20], messages[20:] or {"mark": START}, {"mark": START})
    tape.add("advice", command(START + 60, "u1", None, "s3"))
    tape.send(deployment, partitions=3)

    outcome, folder = record(deployment, world.stations)
    recorded = load_scenario(folder)
    assert as_rows(recorded.stations) == as_rows(world.stations)
    for name in FILE_KINDS:
        assert as_rows(getattr(recorded, name)) == as_rows(getattr(world, name)) != [], name
    assert "Expired: nothing." in outcome.stdout
    assert "Left out" not in outcome.stdout
    assert f"do not exist: {deployment.topic('ticks')}, {deployment.topic('commands')}, " in outcome.stdout
    assert {path.suffix for path in folder.iterdir()} == {".csv", ".toml", ".json"}


@pytest.mark.apache_kafka
def test_junk_is_counted_and_only_committed_messages_up_to_the_start_are_read(
    deployment, monkeypatch, caplog
):
    topic, odd = deployment.topic("positions"), '=1+1;@x,"y"'
    deployment.send("positions", [fix(START, odd), fix(START, station="gone"), {"user": 7}], b"\xff", None)
    deployment.send(
        "commands", command(START, odd, "gone", "a"), command(START, "bob", None, "gone"), b"[", []
    )
    deployment.send("commands", command(START, "eve", None, "a", moved_gb="much"), {"action": "new"})
    deployment.send("ticks", b"junk", {"region": "main", "time": 2**63}, {"region": [], "time": START})

    async def send_meanwhile(setup):
        async with deployment.connection.producer() as producer:
            await producer.send_and_wait(topic, json.dumps(fix(START, "later")).encode())

    # It is to record from another thread, which cannot handle signals.
    monkeypatch.setattr("pdma_stream.demo.signals.exit_when_signalled", nullcontext)

    async def with_transactions():
        async with deployment.connection.producer(transactional_id=deployment.prefix) as producer:
            for user, end in [("aborted", producer.abort_transaction), ("sure", producer.commit_transaction)]:
                await producer.begin_transaction()
                await producer.send_and_wait(topic, json.dumps(fix(START + 1, user)).encode())
                await end()
            async with deployment.connection.consumer(topic, isolation_level="read_committed") as reader:
                while b"sure" not in ((await reader.getone()).value or b""):
                    pass
            await producer.begin_transaction()
            await producer.send_and_wait(deployment.topic("commands"), b"{}")
            return await asyncio.to_thread(record, deployment, STATIONS)

    monkeypatch.setattr(recording, "stored_configuration", send_meanwhile)
    outcome, folder = asyncio.run(with_transactions())
    assert load_scenario(folder).positions.user.tolist() == [odd, "sure"]
    assert rows(folder, "placements") == [f"""{START} '=1+1;'@x,"y" a"""]
    assert f"Left out 4 rejected events of {topic}: " in outcome.stdout
    assert all(f"1 {why}" in outcome.stdout for why in ("unknown_station", "bad_field", "bad_json", "empty"))
    assert f"Left out 5 rejected events of {deployment.topic('commands')}" in outcome.stdout
    assert (
        f"an open transaction holds back the last 1 message of {deployment.topic('commands')}" in caplog.text
    )


def test_what_was_in_force_at_the_start_is_carried_there(deployment, monkeypatch):
    monkeypatch.setattr("pdma_stream.service.recording.period._EARLY_ROWS_AT_ONCE", 1)
    tape, start, end = Tape(), 6000, 6120
    early = [fix(5900, user, "b") for user in ("ann", "quiet", "closed", "forgotten")]
    tape.add("positions", *early, fix(60, "gone"), fix(60, "open"), fix(start), fix(end - 1), fix(end))
    tape.add(
        "utilization",
        {"time": 10, "user": "ann", "cpu": 1, "mips": 50},
        {"time": 20, "user": "ann", "cpu": 2},
    )
    tape.add("utilization", {"time": 30, "user": "ann", "cpu": 3}, {"time": 30, "user": "gone", "cpu": 1})
    tape.add("links", {"time": 20, "a": "a", "b": "b", "ms": 2}, {"time": 10, "a": "b", "b": "a", "ms": 1})
    tape.add(
        "servers", {"time": 10, "server": "c", "state": "down"}, {"time": end, "server": "c", "state": "up"}
    )
    tape.add(
        "services",
        {"time": 10, "user": "open", "session": "open"},
        {"time": 10, "user": "ann", "priority": 2},
    )
    tape.add("services", {"time": 5950, "user": "closed", "session": "closed"})
    tape.add(
        "latencies", {"time": start - 1, "user": "ann", "ms": 1}, {"time": start, "user": "ann", "ms": 2}
    )
    tape.add("controls", {"time": 10, "action": "freeze", "until": 20}, {"time": 30, "action": "freeze"})
    tape.add("controls", {"time": 5950, "action": "forget", "user": "forgotten"})
    tape.add(
        "placements",
        {"time": 10, "user": "quiet", "server": "c"},
        {"time": 10, "user": "gone", "server": "a"},
    )
    tape.add("commands", command(60, "ann", None, "a"), command(720, "gone", "a", None))
    tape.add("commands", command(5940, "ann", "a", "b", duration_s=130), command(end, "quiet", "c", "a"))
    tape.add("commands", command(end + 60, "ann", "b", "c"))
    for time, action, source, target in [(60, "stop", "b", None), (120, "start", None, "b")]:
        tape.add("commands", command(time, None, source, target, action=f"{action}_server"))
    tape.send(deployment)

    outcome, folder = record(deployment, STATIONS, "--from", "1970-01-01T01:40", "--to", end)
    assert outcome.status == 0
    assert sorted(rows(folder, "positions")) == ["6000 ann a", "6000 open a", "6000 quiet b", "6119 ann a"]
    assert rows(folder, "utilization") == ["5999 ann 1 50", "5999 ann 3"]
    assert rows(folder, "links") == ["5999 a b 2"]
    assert rows(folder, "servers") == ["5999 c down"]
    assert rows(folder, "services") == ["5999 open open", "5999 ann 2"]
    assert rows(folder, "latencies") == ["6000 ann 2"]
    assert rows(folder, "controls") == ["5999 freeze"]
    assert rows(folder, "placements") == ["5999 quiet c", "5999 ann a", "6070 ann b"]
    assert [row.split()[0] for row in rows(folder, "commands")] == ["120", "5940", "6120"]
    assert figures_as_run(folder)["migrations"] == 1  # Ann's move began before the period.

    nothing, folder = record(deployment, STATIONS, "--from", 9000, out="nothing")
    assert "they run from 1970-01-01 00:01:00 UTC to 1970-01-01 01:42:00 UTC" in nothing.error()
    assert list(folder.iterdir()) == []


def test_a_user_who_is_carried_to_the_start_departs_when_it_really_did(deployment):
    tape = Tape()
    tape.add("positions", fix(5500, "left"), fix(5500, "back"), fix(6070, "back"))
    tape.add("positions", *(fix(time) for time in range(6000, 6600, 60)))
    tape.add("positions", fix(5500, "opens"))
    tape.add("services", {"time": 6030, "user": "opens", "session": "open"})
    tape.add("commands", command(5520, "opens", None, "a"))
    tape.add("commands", command(5520, "left", None, "a"), command(6120, "left", "a", None))
    tape.add("commands", command(5520, "back", None, "a"), command(5520, "ann", None, "a"))
    tape.send(deployment)
    _, folder = record(deployment, STATIONS, "--from", 6000)
    assert rows(folder, "services") == ["6030 opens open", "6100 left closed"]
    assert figures_as_run(folder)["unserved"] == 0
    assert record(deployment, STATIONS, "--from", 9, "--to", 5, out="none")[0].error().startswith("--to: ")


def test_on_a_live_feed_what_counted_by_its_arrival_is_stamped_with_that(deployment):
    tape = Tape(now=START + 5)
    tape.add("commands", command(START, "ann", None, "a"))
    tape.add("ticks", {"region": "main", "time": START, "live": True, "in_flight": 1})
    tape.now = START + 30
    tape.add("acks", {"id": f"main-{START}-ann", "status": "completed"})
    tape.add("links", {"a": "a", "b": "b", "ms": 3})
    tape.add("positions", fix(START + 28), fix(START - 5000, "ann", "b"), fix(77, "slow"))
    tape.add("positions", fix(START + 200, "fast"), fix(START + 900, "too-fast"))
    tape.add("positions", [fix(START - 900, "buffered", "b"), fix(START + 29, "buffered")])
    tape.add("latencies", *({"time": 77, "user": user, "ms": 1} for user in ("ann", "slow")))
    tape.send(deployment)
    outcome, folder = record(deployment, STATIONS)
    assert rows(folder, "latencies") == ["77 ann 1", f"{START + 30} slow 1"]
    assert rows(folder, "positions") == [
        f"{START + 28} ann a",
        f"{START + 29} buffered a",
        f"{START + 30} slow a",
        f"{START + 30} fast a",
    ]
    assert rows(folder, "links") == [f"{START + 30} a b 3"]
    assert rows(folder, "placements") == [f"{START + 30} ann a"]
    assert "1 future" in outcome.stdout


@pytest.mark.apache_kafka
@pytest.mark.usefixtures("blank_charts")
def test_expired_messages_are_named_with_their_consequence_up_to_the_verdict(deployment, caplog, tmp_path):
    deployment.send("positions", fix(START - 120), fix(START - 60))
    deployment.send("placements", {"time": 0, "user": "bob", "server": "b"})
    deployment.expire("positions")
    assert "2 messages of" in record(deployment, STATIONS)[0].error()
    deployment.expire("placements")
    deployment.send("positions", fix(START))
    deployment.send("placements", {"time": START, "user": "ann", "server": "b"})
    deployment.send("commands", command(START + 60, "bob", "b", "c"))

    outcome, folder = record(deployment, STATIONS)
    assert rows(folder, "placements") == [f"{START} ann b", f"{START + 59}.999 bob b", f"{START + 60} bob c"]
    assert f"Expired: {deployment.topic('positions')}, {deployment.topic('placements')}." in outcome.stdout
    assert f"2 messages of {deployment.topic('positions')}, sent before 20" in caplog.text
    assert "had expired; without them, a service runs nowhere until its next report or move" in caplog.text
    compared = pdma("compare", folder, "--what-if", "--policies", "never", "--jobs", 1, "--out", tmp_path)
    assert "Messages of positions, placements had expired" in compared.stdout


def test_pseudonyms_are_the_same_in_every_file_differ_each_time_and_change_no_figure_as_run(deployment):
    def renamed(events):
        users = events.columns().get("user")
        return events if users is None else replace(events, user=(users != "") * ("secret-" + users))

    world = whole_world()
    world = replace(world, **{events.name: renamed(events) for events in world.events()})
    tape, ticks = played(world, Settings())
    tape.send(deployment)
    first, second = (record(deployment, world.stations, "--pseudonymize", out=out)[1] for out in "12")

    assert not any("secret" in path.read_text() for path in first.iterdir())
    recorded = load_scenario(first)
    users = set(recorded.positions.user)
    assert len(users) == len(set(world.positions.user))
    assert users.isdisjoint(load_scenario(second).positions.user)
    for table in (recorded.utilization, recorded.services, recorded.latencies, recorded.placements):
        assert set() < set(table.user) <= users
    assert figures_as_run(first) == pytest.approx(summarize(ticks), rel=1e-4)
    # The scheduler goes through its users in the order of their ids, and numbers its commands so.
    commands = [row.split() for row in rows(first, "commands") if row.startswith(f"{START + 60} ")]
    assert [cells[4] for cells in commands] == sorted(cells[4] for cells in commands) != []
    assert not any(cells[1].endswith("-0") for cells in commands)


@pytest.mark.usefixtures("blank_charts")
def test_the_command_that_it_suggests_begins_with_the_first_placements(deployment, tmp_path):
    deployment.send("positions", *(fix(START + 60 * minute) for minute in range(5)))
    deployment.send("placements", {"time": START + 130, "user": "ann", "server": "c"})
    outcome, _ = record(deployment, STATIONS, out="my week")
    _, _, *arguments = shlex.split(outcome.stdout.splitlines()[-1])
    assert pdma(*arguments, "--policies", "never", "--jobs", 1, "--out", tmp_path).status == 0
    figures = json.loads((tmp_path / "summary.json").read_text())
    assert figures["never"] == figures["as-run"]
    assert figures["never"]["ticks"] == 3


def test_nothing_is_overwritten_and_a_wrong_prefix_is_named(deployment, tmp_path):
    assert "check --broker and --prefix" in record(deployment, STATIONS)[0].error()
    deployment.send("positions", fix(START, station="gone"))
    assert "1 were rejected, most as unknown_station" in record(deployment, STATIONS)[0].error()
    assert "--from" in record(deployment, STATIONS, "--from", "yesterday")[0].error()
    (tmp_path / "recorded" / "positions.csv").write_text("mine")
    assert "is not empty" in record(deployment, STATIONS)[0].error()
    assert [path.read_text() for path in (tmp_path / "recorded").iterdir()] == ["mine"]
    assert "cannot write into this folder" in record(deployment, STATIONS, out="stations.csv")[0].error()


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"policy": 'odd"é:Class', "seed": 7, "servers": {"core_mips": [1, 2.5], "max_down_share": 0.5}},
        {
            "lookahead": {"moves_per_user_hour": 6},
            "network": {"delays": "measured"},
            "acks": {"enabled": True},
        },
        {"lookahead": {"moves_per_user_hour": 6, "km_per_user_hour": 20}, "radio": {"noise_w": 1e-14}},
    ],
)
def test_the_written_settings_read_back_but_for_shadow(tmp_path, given):
    (tmp_path / "settings.toml").write_text(as_toml(Settings(**given, shadow=True)), encoding="utf-8")
    assert load_settings(tmp_path / "settings.toml", [], {}).decisions() == Settings(**given)


@pytest.mark.server
def test_the_embedded_broker_is_read_whole_and_faust_is_not_imported(tmp_path):
    script = "import atexit, sys, runpy; atexit.register(lambda: print('faust' in sys.modules)); "
    script += "runpy.run_module('pdma_stream')"
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,0,0\n")
    with embedded_broker() as address, Deployment(address, "pdma", tmp_path) as deployment:
        deployment.send("positions", *(fix(START + second) for second in range(250)))
        flags = ["--broker", address, "--stations", tmp_path / "stations.csv", "--out", tmp_path / "recorded"]
        program = Program([sys.executable, "-c", script, "record", *flags], tmp_path / "record.log")
        assert program.wait() == 0
    assert len(rows(tmp_path / "recorded", "positions")) == 250
    assert program.log.splitlines()[-1] == "False"


@pytest.mark.apache_kafka
def test_read_is_the_only_right_needed_and_no_topic_or_group_is_made(tmp_path, prefix, caplog):
    readable = ("positions", "placements", "latencies", "checkpoints", "region-log")
    grants = [
        ("replay", "topic", readable, ("Read",)),
        ("replay", "topic", ("latencies",), ("Create",)),
        ("replay", "topic", ("links",), ("Write",)),
    ]
    (tmp_path / "kafka").mkdir()
    with secure_kafka(tmp_path / "kafka") as kafka:
        admin = Deployment(kafka.admin_address, prefix, tmp_path)
        admin.create_topics(["checkpoints", "region-log"], 1)
        admin.send("positions", fix(START))
        admin.send("placements", {"time": START, "user": "ann", "server": "b"})
        admin.send("links", {"a": "a", "b": "b", "ms": 1})
        admin.send("utilization", {"time": START, "user": "ann", "cpu": 1})
        reader, login = Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path), kafka.variables("replay")
        assert "needs the right Read" in record(reader, STATIONS, **login)[0].error(status=1)
        kafka.grant(prefix, grants=grants)

        def record_with_all_rights():
            outcome, folder = record(reader, STATIONS, out=f"try-{len(list(tmp_path.iterdir()))}", **login)
            return f"exist: {prefix}.latencies" in outcome.stdout and folder

        folder = wait_for(record_with_all_rights)

        async def made():
            async with admin.connection.admin() as client:
                known = await metadata_of(client, [admin.topic("latencies")])
                return list(known.topics) + await client.list_consumer_groups()

        assert asyncio.run(made()) == []
    assert {path.stem for path in folder.glob("*.csv")} == {"stations", "positions", "placements"}
    assert all(f"{prefix}.{name} is skipped" in caplog.text for name in ("links", "utilization", "commands"))
