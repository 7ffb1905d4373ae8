"""After `pdma recover`, workers read the controls again. That must change nothing that they had decided."""

import pytest

from pdma_stream import Controls
from tests.support.logs import Logs
from tests.support.worlds import brief, links_of, stations_at

pytestmark = pytest.mark.parametrize("region", [None, list("ABC")])


def with_ann_at_a(region):
    logs = Logs(stations_at({"a": 0, "b": 10, "c": 20}, region=region))
    logs.send(links_of({"a-b": 100, "b-c": 100}))
    logs.tick({"ann": "a"})
    return logs


def run(logs, place):
    return brief([command for _ in range(3) for command in logs.tick({"ann": place})])


def read_again(logs, *controls):
    for machine in {*logs.regions, *map(logs.router, range(logs.count))}:
        machine.state.controls.answered_before = logs.now
    for each in controls:
        logs.send(each)


@pytest.mark.parametrize(("lasts_s", "is_frozen"), [(30, True), (90, False)])
def test_a_short_freeze_replaces_the_standing_one_only_if_a_tick_saw_it(region, lasts_s, is_frozen):
    logs = with_ann_at_a(region)
    freezes = Controls.of(
        time=[logs.now, logs.now + 61], action="freeze", until=[None, logs.now + 61 + lasts_s]
    )
    logs.send(freezes)
    run(logs, "a")
    assert logs.ticks[-1].is_frozen == is_frozen
    read_again(logs, freezes)
    assert run(logs, "b") == ([] if is_frozen else ["ann a>b delay"])


def test_a_hold_that_a_later_move_ended_does_not_come_back(region):
    logs = with_ann_at_a(region)
    hold = Controls.of(time=logs.now, action="move", user="ann", server="b", until=logs.now + 86_400)
    logs.send(hold)
    assert run(logs, "a") + run(logs, "b") == ["ann a>b manual"]
    logs.send(back := Controls.of(time=logs.now, action="move", user="ann", server="a"))
    assert run(logs, "b") == ["ann b>a manual", "ann a>b delay"]
    read_again(logs, hold, back)
    logs.tick({"ann": "b"})
    assert run(logs, "c") == ["ann b>c delay"]
