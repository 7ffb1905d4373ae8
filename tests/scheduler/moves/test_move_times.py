"""Moves that take time and copy state. Each expected value is worked out in a comment beside it."""

import logging

import orjson
import pytest

from pdma_stream import Policy, Settings, load_policy
from pdma_stream.service.api.user_view import user_view
from pdma_stream.service.recovery.rebuild import adopt_commands
from pdma_stream.settings.contradictions import contradictions
from pdma_stream.views.explanation import facts
from tests.support.worlds import START, Town

CRIU = {"setup_s": 2.4, "s_per_gb": 30, "downtime_s_per_gb": 0.5}
ACKS = {"enabled": True}


def moving(state_gb=4, **settings):
    """Ann has driven from a to b, and her move has just been commanded."""
    town = Town(**{"migration": CRIU} | settings)
    town.need("ann", state_gb=state_gb)
    assert town.tick(ann="a") == ["ann >a new"]
    town.ack()
    assert town.tick(ann="b") == ["ann a>b delay"]
    return town


def said(town, user="ann"):
    return dict(facts(user_view(town.scheduler._state, user)))


def test_a_move_s_time_size_and_downtime():
    town = moving()
    [command], figures = town.commands, [town.figures]
    assert (command.moved_gb, command.duration_s) == (4, 122.4)  # 2.4 s + 4 × 30 s
    assert said(town)["Move"] == "4 GB in an estimated 122.4 s; 2 s of downtime"
    for _ in range(4):
        assert town.tick() == []
        figures.append(town.figures)
    assert [(each.moved_gb, each.downtime_s) for each in figures] == [(4, 2)] + [(0, 0)] * 4
    # The ticks at 0, 60 and 120 s come before the end. Downtime is part of no delay.
    assert [each.in_flight for each in figures] == [1, 1, 1, 0, 0]
    assert [each.backhaul_ms for each in figures] == [100, 100, 100, 0, 0]
    assert [each.migration_ms for each in figures] == [0, 0, 0, 20, 0]
    assert figures[3].delay_ms - figures[4].delay_ms == pytest.approx(20)
    assert [each.felt_delay_ms for each in figures[1:]] == pytest.approx(
        [each.delay_ms for each in figures[1:]]
    )


@pytest.mark.parametrize(("state_gb", "ticks"), [(0, 1), (1.92, 1), (1.93, 2), (None, 5)])
def test_a_move_ends_at_the_first_tick_that_is_not_before_its_end(state_gb, ticks):
    """1.92 GB take exactly 60 s. Without a state, the 8 GB of memory take 242.4 s."""
    town = moving(state_gb)
    town.ticks(6)
    assert sum(result.figures.in_flight for result in town.results) == ticks


def test_a_placement_and_a_failover_copy_nothing_and_take_no_time():
    town = Town(migration=CRIU)
    town.tick(ann="a")
    assert (town.commands[0].moved_gb, town.commands[0].duration_s, town.figures.served) == (0, 0, 1)
    town.set(a="down")
    assert town.tick() == ["ann a>b server_down"]
    assert (town.commands[0].moved_gb, town.commands[0].duration_s, town.figures.served) == (0, 0, 1)


def test_without_sizes_or_times_a_command_has_its_released_fields_and_memory_counts_as_moved():
    town = moving(None, migration={})
    assert list(orjson.loads(town.commands[0].to_json()))[-1] == "distance_km"
    assert (town.commands[0].moved_gb, town.figures.moved_gb, town.figures.in_flight) == (None, 8, 0)
    assert orjson.loads(moving(0.5, migration={}).commands[0].to_json())["moved_gb"] == 0.5


def test_a_move_holds_memory_at_both_ends_until_it_ends():
    town = moving(km={"a": 0, "b": 10}, memory_gb=8)
    assert [town.tick(bob="a") for _ in range(3)] == [[], [], ["bob >a new"]]


def test_a_move_whose_target_goes_down_fails_and_leaves_the_service_on_its_source():
    town = moving(policy=load_policy("pdma"), km={"a": 0, "b": 10})
    town.set(b="down")
    assert town.tick() == []
    assert (town.figures.failed, town.figures.in_flight, town.figures.backhaul_ms) == (1, 0, 100)


def test_the_source_of_a_move_is_not_stopped_nor_its_target():
    town = Town(migration=CRIU, power={"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 0})
    town.tick(ann="a")
    town.tick(ann="b")
    assert [each for each in town.ticks(4) if each] == []
    assert ["None a> idle"] in town.ticks(3)


def test_a_cooldown_begins_when_the_move_ends():
    town = moving(1, limits={"cooldown_ticks": 2})
    assert [town.tick(ann="c") for _ in range(3)] == [[], [], ["ann b>c delay"]]


def test_with_acks_they_end_the_move_and_the_real_time_stands_beside_the_estimate():
    town = moving(1, acks=ACKS)
    commands = town.commands
    town.ticks(2)
    assert town.figures.in_flight == 1
    town.ack(commands=commands, time=commands[0].time + 150)
    town.tick()
    figures = town.figures
    assert (figures.in_flight, figures.acked_moves, figures.move_s, figures.estimated_move_s) == (
        0,
        1,
        150,
        32.4,
    )
    assert said(town)["Move"].endswith("by its ack, it took 150 s")
    assert sum(result.figures.slow_moves for result in town.results) == 0


def test_a_move_that_would_outlast_the_timeout_gives_one_warning(caplog):
    with caplog.at_level(logging.WARNING):
        town = moving(10, acks=ACKS)  # 302.4 s, against five ticks
        assert town.figures.slow_moves == 1
        town.ticks(6)
    [warning] = caplog.messages
    assert "302.4 s" in warning
    assert "acks.timeout_ticks (300 s)" in warning


def test_so_does_one_that_did(caplog):
    town = moving(1, acks=ACKS)
    commands = town.commands
    town.ticks(5)
    town.ack(commands=commands, time=commands[0].time + 310)
    town.tick()
    assert (town.figures.slow_moves, town.figures.move_s) == (1, 310)
    assert "a move took longer than acks.timeout_ticks" in caplog.text


def test_settings_under_which_the_usual_move_outlasts_the_timeout_contradict_each_other():
    assert list(contradictions(Settings(migration=CRIU, acks=ACKS))) == []
    [text] = contradictions(Settings(migration={"s_per_gb": 40}, acks=ACKS))
    assert "takes 320 s" in text


@pytest.mark.parametrize(
    ("limits", "started"),
    [
        ({"moves_in_flight": 2}, [2, 0, 2, 0, 0]),
        ({"moves_in_flight_per_server": 1}, [1, 0, 1, 0, 1]),
        ({"migrations_per_tick": 1}, [1, 1, 1, 1, 0]),
        ({"moves_in_flight": 0}, [0] * 5),
    ],
)
def test_limits_on_what_is_under_way(limits, started):
    """Each move lasts two ticks."""
    town, users = Town(migration={"setup_s": 120}, limits=limits), ["ann", "bob", "cy", "dee"]
    assert len(town.tick(**dict.fromkeys(users, "a"))) == 4
    assert [len(town.tick(**dict.fromkeys(users, "b"))) for _ in range(5)] == started


def test_a_move_that_has_timed_out_keeps_its_place_and_can_be_asked_for_again():
    town = Town(acks=ACKS | {"timeout_ticks": 1}, limits={"moves_in_flight": 1})
    town.tick(ann="a", bob="a")
    town.ack()
    assert town.tick(bob="b") == ["bob a>b delay"]
    town.need("ann", priority=5)
    assert town.tick(ann="c") == ["bob a>b delay"]
    town.ack()
    assert town.tick() == ["ann a>c delay"]


def test_a_policy_sees_sizes_and_times():
    seen = []

    class Watching(Policy):
        def decide(self, plan):
            seen.append([each.item() for each in (plan.state_gb, plan.move_s, plan.downtime_s)])
            seen[-1].append(plan.commanded_gb(plan.time - 60))
            plan.move(0, 0 if plan.time == START + 60 else 1)

    town = Town(policy=Watching(), migration=CRIU)
    town.need("ann", state_gb=2)
    town.tick(ann="a")
    town.ticks(2)
    assert seen == [[2, 0, 0, 0], [2, 62.4, 1, 0], [2, 62.4, 1, 2]]


def test_a_move_that_is_read_back_from_its_command_ends_at_the_same_time():
    town, recovered = moving(), Town(migration=CRIU)
    state = recovered.scheduler._state
    adopt_commands(state, [command.to_dict() for result in town.results for command in result.commands])
    state.closed = recovered.now = town.now
    for _ in range(4):
        assert recovered.tick(ann="b") == town.tick()
        assert recovered.figures.backhaul_ms == town.figures.backhaul_ms


def test_a_move_whose_source_goes_down_ends_at_once():
    town = moving()
    town.set(a="down")
    assert town.tick() == []
    assert (town.figures.in_flight, town.figures.served, town.figures.backhaul_ms) == (0, 1, 0)


def test_a_move_that_is_never_answered_does_not_keep_the_others_waiting_for_ever():
    town = Town(acks=ACKS | {"timeout_ticks": 2}, limits={"moves_in_flight": 1})
    town.tick(ann="a", bob="a")
    town.ack()
    assert town.tick(ann="c") == ["ann a>c delay"]
    ticks = [town.tick(bob="b") for _ in range(10)]
    assert ticks == [[], ["ann a>c delay"]] * 2 + [[]] * 5 + [["bob a>b delay"]]
