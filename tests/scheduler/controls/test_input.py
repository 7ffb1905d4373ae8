"""Controls in files and messages, and in the ticks' messages."""

import json

import pytest

from pdma_stream import Controls, InputError, ServerStates, load_scenario
from pdma_stream.scheduler.state.newest import without_superseded
from pdma_stream.wire.messages import decode_tick, encode_tick, event_rows, outcome_id
from tests.support.command import pdma
from tests.support.decoding import ABSENT, T, decode, event
from tests.support.worlds import START, Town


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"action": "pause"}, "action must be 'freeze', 'resume', 'move' or 'forget'"),
        ({"user": ABSENT}, "user must be given for a move or a forget, not ''"),
        ({"server": None}, "server must be given for a move, not ''"),
        ({"server": "s9"}, "server must be a known station, not 's9'"),
        ({"action": "freeze"}, "user must be left out of a freeze or a resume, not 'u'"),
        ({"action": "forget"}, "server must be left out of a forget, not 's1'"),
        (
            {"action": "forget", "server": None, "until": 5},
            "until must be left out of a resume or a forget, not 5.0",
        ),
        ({"until": 600}, "until must be a moment after time, not 600.0"),
        ({"by": "a\nb"}, "by must be 1 to 128 printable characters, not 'a\\nb'"),
    ],
)
def test_a_bad_control_is_rejected_with_its_cause(changes, error):
    decoded = decode("controls", event("controls", **changes), {"time": T, "action": "freeze"})
    assert ([each.error for each in decoded.rejections], len(decoded.events)) == ([error], 1)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon,memory_gb\na,0,0,8\nb,0,0.1,8\nc,0,0.2,4\n")
    (tmp_path / "links.csv").write_text("a,b,ms\na,b,100\nb,c,100\n")
    fixes = "".join(f"{START + 60 * minute},ann,a\n" for minute in range(9))
    (tmp_path / "positions.csv").write_text("time,user,station\n" + fixes)
    (tmp_path / "controls.csv").write_text(
        "time,action,user,server,until,by\n"
        f"{START + 60},move,ann,c,,kim\n"
        f"{START + 120},Move,ann,b,2008-01-10T21:26:00Z,kim\n"
        f"{START + 130},freeze,,,{START + 200},\n"
        f"{START + 480},forget,ann,,,kim\n"
        f"{START + 86_400},freeze,,,,kim\n"
    )
    return tmp_path


def test_controls_are_rehearsed_in_simulate(folder, caplog):
    assert pdma("simulate", folder, "--out", folder / "run").status == 0
    commands = map(json.loads, (folder / "run" / "commands.jsonl").read_text().splitlines())
    moves = [((each["time"] - START) // 60, each["target"], each["reason"]) for each in commands]
    assert moves == [(1, "a", "new"), (3, "b", "manual"), (6, "a", "delay"), (9, None, "forget")]
    assert (
        "`move 'ann' 'c'` of 2008-01-10 21:21:00 UTC was refused: the server lacks the memory" in caplog.text
    )
    assert "no tick has seen 1 control" in caplog.text


@pytest.mark.parametrize(("start_s", "actions"), [(190, ["move", "freeze"]), (240, ["move"]), (360, [])])
def test_a_cut_keeps_the_earlier_controls_that_are_still_in_force(folder, start_s, actions):
    controls = load_scenario(folder, from_time=START + start_s, to_time=START + 420).controls
    assert controls.action.tolist() == actions


@pytest.mark.parametrize("later", ["move,ann,a", "forget,ann,"])
def test_a_cut_drops_a_hold_that_a_later_control_has_ended(folder, later):
    (folder / "controls.csv").write_text(
        f"time,action,user,server,until\n{START},move,ann,b,{START + 9000}\n{START + 60},{later},\n"
    )
    assert len(load_scenario(folder, from_time=START + 50, to_time=START + 420).controls) == 2
    assert len(load_scenario(folder, from_time=START + 120).controls) == 0


def test_an_export_has_them(folder):
    pdma("export", folder, "--out", folder / "clean")
    assert event_rows(load_scenario(folder / "clean").controls) == event_rows(load_scenario(folder).controls)


def test_the_api_refuses_a_bad_one():
    with pytest.raises(InputError, match="controls, row 0: server must be given for a move"):
        Town().scheduler.submit(Controls.of(time=START, action="move", user="ann"))


def test_a_tick_answers_without_naming_the_user_and_within_a_messages_size():
    town = Town()
    town.tick(ann="a")
    town.scheduler.submit(Controls.of(time=town.now, action="forget", user=["ann", *range(2000)], by="kim"))
    town.tick()
    message = encode_tick(town.results[-1], 16_384)
    assert (len(message) < 16_384, b"ann" in message, decode_tick(message)[0]) == (True, False, town.figures)
    first = json.loads(message)["controls"][0]
    assert (first["id"], first["by"], first["refusal"]) == (
        outcome_id(START + 60, "forget", "ann", None),
        "kim",
        None,
    )


@pytest.mark.parametrize("region", [None, list("ABC")])
def test_a_requested_state_is_answered_once_and_says_what_outranks_it(region):
    town = Town(region=region, mips=[9000, 9000, 0])
    town.scheduler.submit(ServerStates.of(time=town.now, server="b", state="cordoned", by_orchestrator=True))
    states = ["draining", "up", "draining"]
    town.scheduler.submit(
        ServerStates.of(time=town.now, server=list("abc"), state=states, requested_by="kim")
    )
    town.tick(ann="a")
    assert town.refusals == [None, "cordoned", "no_server"]
    town.tick()
    assert town.refusals == []


@pytest.mark.parametrize("region", [None, list("ABC")])
def test_a_requested_drain_does_not_bring_a_down_server_back(region):
    town = Town(region=region)
    town.tick(ann="a")
    town.control("freeze")
    town.set(a="down")
    town.tick()
    town.scheduler.submit(ServerStates.of(time=town.now, server="a", state="draining", requested_by="kim"))
    assert (town.tick(), town.refusals, town.total("unserved")) == ([], ["down"], 1)


def request(time, state):
    return ServerStates.of(time=time, server="a", state=state, requested_by="kim")


@pytest.mark.parametrize("region", [None, list("ABC")])
def test_a_drain_of_a_server_that_its_orchestrator_reports_down_stands_when_it_is_back(region):
    town = Town(region=region)
    town.tick(bob="b")
    town.scheduler.submit(ServerStates.of(time=town.now, server="a", state="down", by_orchestrator=True))
    town.scheduler.submit(request(town.now, "draining"))
    assert (town.tick(), town.refusals) == ([], [None])
    town.scheduler.submit(ServerStates.of(time=town.now, server="a", state="up", by_orchestrator=True))
    assert [move for moves in (town.tick(ann="a"), town.tick()) for move in moves] == ["ann >b new"]


@pytest.mark.parametrize(
    ("states", "moves"), [(["draining", "up"], []), (["up", "draining"], ["ann a>b drain"])]
)
def test_of_two_requests_with_the_same_time_the_later_counts(states, moves):
    town = Town()
    town.tick(ann="a")
    town.scheduler.submit(*(request(town.now, state) for state in states))
    assert (town.tick(), town.refusals) == (moves, ["superseded", None])


def test_a_compacted_backlog_keeps_a_down_that_a_drain_followed():
    down = ServerStates.of(time=1, server="a", state="down")
    kept = without_superseded(ServerStates.concat([down, request(2, "draining"), request(3, "draining")]))
    assert kept.time.tolist() == [1, 3]
