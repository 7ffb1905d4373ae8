"""A freeze, and failover that waits because too many servers are reported down."""

import numpy as np
import pytest

from pdma_stream import (
    Controls,
    Positions,
    Scheduler,
    ServerStates,
    Settings,
    Stations,
    load_policy,
)
from pdma_stream.policies import BUILT_IN
from pdma_stream.study.regions import with_regions
from tests.support.logs import Logs
from tests.support.worlds import START, Town

in_each_layout = pytest.mark.parametrize("region", [None, list("ABC")], ids=["one", "three"])


@in_each_layout
@pytest.mark.parametrize("policy", [name for name in BUILT_IN if name != "never"])
def test_a_freeze_moves_nothing_and_places_new_users(policy, region):
    town = Town(policy=load_policy(policy), region=region)
    town.tick(ann="a")
    town.control("freeze")
    assert [each.split()[::2] for each in town.tick(ann="c", bob="b")] == [["bob", "new"]]
    assert town.refusals == [None] * len(region or "A")
    assert town.ticks(3) == [[]] * 3
    assert all(result.is_frozen for result in town.results[-3:])


@in_each_layout
def test_a_freeze_holds_failover_drains_and_releases_until_a_resume(region):
    town = Town(region=region, time={"presence_s": 60})
    town.tick(ann="a", bob="b", cy="c")
    town.control("freeze")
    town.set(a="down", b="draining")
    town.leave("cy")
    assert town.ticks(5) == [[]] * 5
    town.control("resume")
    moves = {move for moves in town.ticks(2) for move in moves}
    assert moves == {"ann a>c server_down", "bob b>c drain", "cy c> departed"}


def test_until_ends_a_freeze_by_itself():
    town = Town()
    town.tick(ann="a")
    town.control("freeze", minutes=3)
    town.go(ann="b")
    assert town.ticks(3) == [[], [], ["ann a>b delay"]]


def test_the_newest_of_freeze_and_resume_stands_whatever_their_order():
    town = Town()
    town.tick(ann="a")
    town.scheduler.submit(Controls.of(time=[town.now + 9, town.now + 5], action=["freeze", "resume"]))
    assert (town.tick(ann="b"), town.refusals) == ([], ["superseded", None])
    town.scheduler.submit(Controls.of(time=town.now - 55, action="resume"))
    assert (town.tick(), town.refusals) == ([], ["superseded"])


def test_a_freeze_that_is_over_before_a_tick_sees_it_leaves_the_standing_one_alone():
    town = Town()
    town.control("freeze")
    town.tick(ann="a")
    town.control("freeze", minutes=0.5)
    assert (town.tick(ann="b"), town.refusals) == ([], ["expired"])


def test_acks_count_while_frozen_and_an_unanswered_move_is_not_repeated():
    town = Town(acks={"enabled": True, "timeout_ticks": 2})
    town.tick(ann="a", bob="a")
    town.ack()
    town.tick(ann="b", bob="b")
    town.ack(commands=town.commands[:1])
    town.control("freeze")
    assert (town.tick(), town.figures.in_flight) == ([], 1)
    assert town.ticks(4) == [[]] * 4
    town.control("resume")
    assert town.tick() == ["bob a>b delay"]


def test_a_placement_in_doubt_is_not_released_while_frozen():
    town = Town(memory_gb=[8, 0, 0], acks={"enabled": True})
    town.tick(ann="a")
    town.control("freeze")
    town.set(a="down")
    assert town.ticks(2) == [[], []]
    town.control("resume")
    assert town.tick() == ["ann a> server_down"]


def test_while_frozen_servers_are_started_and_none_is_stopped():
    power = {"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 0}
    town = Town(power=power)
    assert "None b> idle" in [*town.tick(ann="a"), *town.tick()]
    town.control("freeze")
    assert town.tick(bob="b") == ["None >b scale_up", "bob >b new"]
    town.control("forget", "bob")
    town.leave("bob")
    assert town.ticks(4) == [["bob b> forget"], [], [], []]
    town.control("resume")
    assert town.tick() == ["None b> idle"]


@pytest.mark.parametrize("budget", [{"km_per_user_hour": 5}, {"moves_per_user_hour": 2}])
def test_a_long_freeze_leaves_lookahead_no_savings_to_spend(budget):
    town = Town(policy=(policy := load_policy("lookahead")), lookahead=budget)
    town.tick(ann="a", bob="b")
    town.control("freeze")
    town.ticks(2)
    before = policy.save()
    town.ticks(60)
    for account, names in (("budget", ("debt", "log_price")), ("moves", ("balance", "price_ms"))):
        assert [policy.save()[account][name] for name in names] == [before[account][name] for name in names]


@in_each_layout
def test_failover_waits_above_the_share_and_goes_on_at_it(region):
    town = Town(region=region, servers={"max_down_share": 1 / 3})
    town.tick(ann="a", bob="b")
    town.set(a="down", b="down")
    assert town.ticks(4) == [[]] * 4
    town.set(b="up")
    assert [move for moves in town.ticks(2) for move in moves] == ["ann a>b server_down"]


def test_while_failover_waits_other_services_move_and_an_operator_can_move_any():
    town = Town({"a": 0, "b": 10, "c": 20, "d": 30}, servers={"max_down_share": 0.25})
    town.tick(ann="a", bob="b", cy="c")
    town.set(a="down", b="down")
    town.control("move", "bob", "c")
    assert town.tick(cy="d") == ["bob b>c manual", "cy c>d delay"]


def test_while_failover_waits_no_move_in_flight_is_taken_back():
    town = Town(servers={"max_down_share": 0.5}, acks={"enabled": True})
    town.tick(ann="c")
    town.ack()
    assert town.tick(ann="a") == ["ann c>a delay"]
    town.set(a="down", b="down")
    assert town.ticks(3) == [[]] * 3


def test_by_default_failover_never_waits():
    town = Town()
    town.tick(ann="a")
    town.set(a="down", b="down")
    assert town.tick() == ["ann a>c server_down"]


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize(("down", "waits"), [(range(300, 600), True), (range(450, 600), False)])
def test_a_region_that_holds_a_part_goes_by_the_whole_networks_share(down, waits, is_restarted):
    at = np.arange(600)
    stations = with_regions(Stations.of(id=at, lat=at % 3 / 100, lon=at / 300), 12)
    settings = {"servers": {"max_down_share": 0.5}}
    fixes = Positions.of(time=[START, START + 60], user="ann", station="5")
    [placed] = next(tick.commands for tick in run(stations, settings, fixes) if tick.commands)
    states = ServerStates.of(time=START + 61, server=[placed.target, *down], state="down")
    if is_restarted:
        logs = Logs(stations, **settings)
        logs.tick({"ann": "5"})
        logs.send(states)
        moves = logs.tick({"ann": "5"})
        assert all(region.state.network.part for region in logs.regions)
    else:
        moves = [command for tick in run(stations, settings, fixes, states) for command in tick.commands][1:]
    assert [command.reason for command in moves] == ([] if waits else ["server_down"])


def run(stations, settings, *events):
    scheduler = Scheduler(stations, settings=Settings(**settings))
    scheduler.submit(*events)
    return scheduler.advance()
