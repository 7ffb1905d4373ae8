"""Where a service ran, from commands, acks and reports. Times are seconds after the first tick."""

import math
from contextlib import closing

import numpy as np
import pytest

from pdma_stream import Acks, Placements, ServerStates, Settings
from pdma_stream.service.recording.ledger import Ledger, Tick
from pdma_stream.traces.scenario import SentCommands
from tests.support.worlds import START

WALL = 1_700_000_000
"""When the replay began. It plays a minute in a second."""


class Run:
    """Of ann's service. A command's id is its time."""

    def __init__(self, ledger):
        self.ledger = ledger

    def command(self, time, source, target, *, acks=None, seconds=None, in_flight=None):
        """The tick's message is left out unless `acks` or `in_flight` says what it shows."""
        action = "release" if not target else "migrate" if source else "place"
        fields = {"id": time, "region": "main", "user": "ann", "source": source, "target": target}
        command = SentCommands.of(time=START + time, action=action, duration_s=seconds, **fields)
        self.ledger.add_commands(command, np.array([WALL + time / 60]))
        if acks is not None or in_flight is not None:
            self.tick(time, in_flight or int(acks or bool(seconds)))

    def tick(self, time, in_flight=0):
        self.ledger.add_ticks([Tick("main", START + time, WALL + time / 60, False, in_flight)])

    def ack(self, command, time=None, status="completed", sent=0):
        ack = Acks.of(id=command, status=status, time=time and START + time)
        self.ledger.add_acks(ack, np.array([WALL + sent / 60]))

    def report(self, time, server):
        self.ledger.add_reports(Placements.of(time=START + time, user="ann", server=server))

    def fail(self, time, server):
        self.ledger.add_server_states(ServerStates.of(time=START + time, server=server, state="down"))

    def ran(self, acks=False, end=3600):
        self.ledger.settle(START + end, assumes_acks=acks)
        found = Placements.concat(list(self.ledger.placements()))
        return [
            (round(time - START, 3), server) for time, server in zip(found.time, found.server, strict=True)
        ]


@pytest.fixture
def run(tmp_path):
    with closing(Ledger(tmp_path / "ledger", Settings())) as ledger:
        yield Run(ledger)


def test_without_acks_a_command_counts_at_once_and_a_repeat_undoes_nothing(run):
    for time, source, target in [(0, None, "a"), (60, "a", "b"), (0, None, "a"), (120, "b", None)]:
        run.command(time, source, target, acks=False)
    run.ack(60, status="failed")
    assert run.ran(acks=True) == [(0, "a"), (60, "b"), (120, "")]


def test_a_move_that_takes_time_counts_at_its_end_and_not_beyond_the_recording(run):
    run.command(0, None, "a", acks=False)
    run.command(60, "a", "b", seconds=70, acks=False)
    run.command(180, "b", "c", seconds=60, acks=False)
    run.command(300, "c", "a", seconds=90, acks=False)
    assert run.ran(end=359) == [(0, "a"), (130, "b"), (239.999, "c")]


@pytest.mark.parametrize(("down", "rest"), [("b", []), ("a", [(100, "b")]), ("c", [(260, "b")])])
def test_such_a_move_fails_with_its_target_and_ends_with_its_source(run, down, rest):
    run.command(0, None, "a")
    run.command(60, "a", "b", seconds=200)
    run.fail(100, down)
    assert run.ran() == [(0, "a"), *rest]


def test_with_acks_only_a_completed_move_counts(run):
    for time, source, target in [(0, None, "a"), (60, "a", "b"), (120, "a", "c"), (480, "a", "c")]:
        run.command(time, source, target, acks=True)
    run.ack(0, 5)
    run.ack(60, 65, "failed")
    run.ack(60, 66)
    run.ack(480, 490)
    run.ack("unknown", 500)
    assert run.ran() == [(5, "a"), (490, "c")]
    [sent] = run.ledger.commands(-math.inf, math.inf)
    assert sent.ack.tolist() == ["completed", "failed", "none", "completed"]
    assert np.nan_to_num(sent.arrived - START, nan=-1).tolist() == [5, -1, -1, 490]


@pytest.mark.parametrize(("sent", "ran"), [(361, [(360, "a"), (420, "b")]), (481, [(420, "b")])])
def test_a_late_ack_counts_unless_a_later_move_was_completed(run, sent, ran):
    run.command(0, None, "a", acks=True)
    run.command(420, None, "b", acks=True)
    run.tick(360)
    run.tick(480)
    run.ack(420, sent=421)
    run.ack(0, sent=sent)
    assert run.ran() == ran


def test_an_ack_after_a_release_brings_no_service_back(run):
    run.command(0, None, "a", acks=True)
    run.command(360, "a", None)
    run.ack(0, 400)
    assert run.ran() == [(360, "")]


def test_a_replays_ack_that_is_stamped_by_the_wall_clock_counts_when_it_was_sent(run):
    run.command(0, None, "a", acks=True)
    run.tick(60)
    run.ack(0, WALL + 1 - START, sent=70)
    assert run.ran() == [(60, "a")]


@pytest.mark.parametrize(("mark", "time"), [(120, 120), (3000, 0)])
def test_an_unstamped_ack_follows_the_replays_last_mark_unless_that_is_in_a_backlog(run, mark, time):
    run.command(0, None, "a", acks=True)
    run.ledger.add_marks([(WALL + 1, START + mark)])
    run.ack(0, sent=130)
    assert run.ran() == [(time, "a")]


def test_acks_that_were_turned_on_and_off_again_are_told_from_the_ticks(run):
    run.command(0, None, "a", acks=False)
    run.command(60, "a", "b", acks=True)
    run.command(420, "a", "c", seconds=10, acks=True)  # This tick would look the same without acks.
    run.command(780, "a", "d", acks=False)
    run.command(840, "d", "a", seconds=10, acks=False)
    assert run.ran() == [(0, "a"), (780, "d"), (850, "a")]


def test_a_report_waits_for_the_move_in_flight_and_one_from_before_its_end_is_ignored(run):
    run.report(-30, "a")
    run.command(0, "a", "b", acks=True)
    run.report(10, "a")
    run.ack(0, 20)
    run.command(60, "b", "c", acks=True)
    run.report(70, "c")
    run.report(900, "d")
    assert run.ran() == [(-30, "a"), (20, "b"), (359.999, "c"), (900, "d")]


def test_a_report_is_the_last_word_if_its_ack_is_still_awaited_at_the_end(run):
    run.command(0, None, "a", acks=True)
    run.report(5, "a")
    assert run.ran(end=60) == [(60, "a")]


@pytest.mark.parametrize(("again", "rest"), [(None, [(370, "")]), (80, [(80, "b")])])
def test_without_acks_the_report_of_a_release_waits_for_that_of_the_new_service(run, again, rest):
    run.command(0, "a", None)
    run.command(60, None, "b")
    run.report(70, None)
    if again:
        run.report(again, "b")
    assert run.ran() == [(0, ""), (60, "b"), *rest]


def test_with_acks_the_report_of_a_release_does_not_end_the_new_service(run):
    run.command(0, "a", None)
    run.command(60, None, "b", acks=True)
    run.report(61, None)
    run.tick(120)
    run.ack(60, sent=121)
    run.report(200, None)
    assert run.ran() == [(0, ""), (120, "b"), (200, "")]
