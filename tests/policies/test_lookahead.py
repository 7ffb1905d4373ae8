"""`lookahead`: what it learns, how it shares out room, its budget, and its gain on real traces."""

import random

import numpy as np
import pytest

from pdma_stream import (
    Acks,
    Links,
    Policy,
    Positions,
    Scenario,
    Scheduler,
    Settings,
    Stations,
    load_policy,
    simulate,
    summarize,
)
from pdma_stream.policies.lookahead import trails
from pdma_stream.scheduler.state import snapshot
from pdma_stream.service.log.packing import pack, unpack
from tests.support.worlds import START, Town, lines, random_scenario, stations_at, with_maintenance

FREE = {"km_per_user_hour": 1e6}


def town_of(budget=FREE, policy=None, **layout):
    return Town(policy=policy or load_policy("lookahead"), lookahead=budget, **layout)


def restarted(policy):
    fresh = load_policy("lookahead")
    fresh.restore(unpack(pack(dict(policy.save()))))
    return fresh


def covered_hours(ticks):
    return sum(tick.figures.users - tick.figures.uncovered for tick in ticks) / 60


def commuters(ticks=180, users=80):
    """Users drive to and fro along a road of 12 stations."""
    rng = np.random.default_rng(0)
    minutes = np.arange(ticks)[:, None]
    km = abs((rng.uniform(0, 32, users) + minutes * rng.uniform(0.1, 0.6, users)) % 32 - 16)
    positions = Positions.of(
        time=np.repeat(START + 60 * minutes, users),
        user=[f"u{user}" for user in range(users)] * ticks,
        lat=0,
        lon=km.ravel() / 111.2,
    )
    road = Stations.of(id=[f"s{n}" for n in range(12)], lat=0, lon=np.arange(12) * 1.5 / 111.2, memory_gb=160)
    return Scenario(road, positions)


def test_it_moves_before_a_service_is_late_but_not_for_less_than_the_move_costs():
    for link_ms, expected in ((30, ["ann a>b forecast"]), (5, [])):
        town = town_of(km={"a": 0, "b": 1.5}, links={"a-b": link_ms})
        assert town.tick(ann="a") == ["ann >a new"]
        assert town.tick(ann="b") == expected


@pytest.mark.parametrize(("route", "expected"), [("abc", "a"), ("cba", "b")])
def test_it_learns_from_the_heading_who_will_stay(route, expected):
    """Those who reach b from a turn back at once, and those who come from c stay."""
    town = town_of(km={"a": 0, "b": 1.5, "c": 3}, links={"a-b": 16, "b-c": 16}, mips=1e6, memory_gb=1e4)
    for places in ["abaaaaaa", "cbbbbbbb"] * 3:
        for place in places:
            town.tick(**{f"u{n}": place for n in range(15)})
        for _ in range(2):
            town.tick(**{f"u{n}": 50 for n in range(15)})
    town.set(b="draining")
    assert f"ann >{route[0]} new" in town.tick(ann=route[0])
    town.set(b="up")
    town.tick(ann="b")
    moved = [command.target for command in town.commands if command.user == "ann"]
    assert moved == ([] if expected == "a" else [expected])


def test_two_services_swap_servers_that_have_no_cpu_to_spare():
    town = town_of(km={"a": 0, "b": 1.5}, links={"a-b": 30}, mips=1000)
    town.use("ann", 0.8)
    town.use("bob", 0.8)
    town.tick(ann="a", bob="b")
    assert town.tick(ann="b") == []
    assert sorted(town.tick(bob="a")) == ["ann a>b forecast", "bob b>a forecast"]
    assert town.figures.overloaded_servers == 0


def test_a_service_makes_way_and_moves_first():
    town = town_of(km={"a": 0, "b": 10, "c": 11.5}, links={"a-b": 100, "b-c": 5, "a-c": 200}, memory_gb=8)
    town.tick(ann="a", bob="b")
    town.link({"b-c": 18})
    assert town.tick(bob="c", ann="b") == ["bob b>c forecast", "ann a>b forecast"]


def test_an_overloaded_server_is_relieved():
    town = town_of(km={"a": 0, "b": 1.5}, links={"a-b": 30}, mips=2000)
    for user in ("ann", "bob"):
        town.use(user, 0.2)
    town.tick(ann="a", bob="a")
    for user in ("ann", "bob"):
        town.use(user, 0.95)
    assert len(town.tick()) == 1
    assert town.figures.overloaded_servers == 0


def test_a_late_service_finds_room_beyond_a_crowd_of_full_servers():
    town = town_of(
        km={f"s{n:02}": n / 100 for n in range(40)} | {"far": 30},
        links={f"s{n:02}-s{n + 1:02}": 1 for n in range(39)} | {"s39-far": 300},
        memory_gb=[0] * 39 + [8, 8],
    )
    assert town.tick(ann="far") == ["ann >far new"]
    assert town.tick(ann="s00") == ["ann far>s39 forecast"]


def test_with_no_budget_it_moves_only_a_service_that_is_cut_off():
    town = town_of({"km_per_user_hour": 0})
    town.tick(ann="a")
    assert town.tick(ann="c") == []
    town.link({"a-b": None})
    assert town.tick() == ["ann a>b forecast"]


def test_a_closed_server_gets_nothing_and_may_keep_what_it_has():
    class Closing(Policy):
        policy, closed = load_policy("lookahead"), False

        def decide(self, plan):
            plan.accepting.base[0] = not self.closed
            self.policy.decide(plan)

    town = town_of(policy=(closing := Closing()))
    town.tick(ann="a")
    closing.closed = True
    assert town.tick(bob="a") == ["bob >b new"]
    assert town.tick(ann="c") == ["ann a>c forecast"]


def test_it_takes_over_services_that_another_policy_placed():
    town = Town(lookahead=FREE)
    town.tick(ann="a", bob=50)
    town.scheduler = Scheduler._resume(town.scheduler._state, load_policy("lookahead"))
    assert town.tick(ann="c") == ["ann a>c forecast"]


@pytest.mark.parametrize(
    ("budget", "limits"), [(2, {}), (6, {}), (12, {}), (6, {"migrations_per_tick": 5, "cooldown_ticks": 2})]
)
@pytest.mark.quick_cases(budget=[6])
def test_the_budget_is_kept_over_hours(budget, limits):
    settings = Settings(policy="lookahead", lookahead={"km_per_user_hour": budget}, limits=limits)
    ticks = list(simulate(commuters(), settings))
    assert summarize(ticks)["migration_km"] == pytest.approx(budget * covered_hours(ticks), rel=0.02)


def test_moves_that_fail_count_toward_the_budget():
    world, rng, ticks = commuters(), random.Random(0), []
    settings = Settings(lookahead={"km_per_user_hour": 6}, acks={"enabled": True})
    scheduler = Scheduler(world.stations, load_policy("lookahead"), settings)
    scheduler.submit(world.positions)
    while tick := scheduler.step():
        ticks.append(tick)
        answers = [rng.choice(["completed", "completed", "failed"]) for _ in tick.commands]
        scheduler.submit(Acks.of(id=[command.id for command in tick.commands], status=answers))
    assert summarize(ticks)["migration_km"] == pytest.approx(6 * covered_hours(ticks), rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"network": {"topology": "direct", "max_ms": 150}},
        {"power": {"enabled": True}},
        {"acks": {"enabled": True}},
    ],
    ids=["plain", "direct", "power", "acks"],
)
def test_restoring_at_every_tick_changes_no_command(changes):
    class Restarting(Policy):
        def __init__(self, restart):
            self.restart, self.policy = restart, load_policy("lookahead")

        def decide(self, plan):
            self.policy = self.restart(self.policy)
            self.policy.decide(plan)

    settings = Settings(lookahead={"km_per_user_hour": 15}, **changes)
    forgetting_shows = False
    for seed in range(2):
        world = with_maintenance(random_scenario(seed, given_links=seed and "network" not in changes), seed)
        whole = lines(simulate(world, settings, load_policy("lookahead")))
        assert lines(simulate(world, settings, Restarting(restarted))) == whole
        forgetful = Restarting(lambda _: load_policy("lookahead"))
        forgetting_shows |= lines(simulate(world, settings, forgetful)) != whole
    assert forgetting_shows


def test_what_it_learned_follows_the_ids_when_stations_change():
    def run(stations):
        policy = load_policy("lookahead")
        town = town_of(policy=policy, km={"b": 0, "c": 10, "d": 20, "e": 30})
        for place in "bcdebcdebc":
            town.tick(ann=place)
        state, policy = town.scheduler._state, restarted(policy)
        state = snapshot.reconfigured(state, stations_at(stations), state.settings, Links.empty())
        town.scheduler = Scheduler._resume(state, policy)
        assert town.tick(ann="d") == ["ann c>d forecast"]
        saved = policy.save()
        names = np.array([*saved["stations"], "-"])
        return "".join(names[saved["trails"]["station"]]), names[saved["links"]["ends"]].T.tolist()

    assert run({"a": -20, "aa": -10, "b": 0, "c": 10, "d": 20}) == ("bcd-bcd-bcd", [["b", "c"], ["c", "d"]])


def test_what_it_remembers_stops_growing(monkeypatch):
    monkeypatch.setattr(trails, "_KEPT_STEPS", 100)
    policy, sizes = load_policy("lookahead"), []
    town = town_of(policy=policy)
    for tick in range(90):
        town.where = {}
        town.tick(**{f"u{tick:02}": "abc"[tick % 3]})
        sizes.append(len(pack(dict(policy.save()))))
    assert sizes[-1] == pytest.approx(sizes[45], rel=0.01)


@pytest.mark.parametrize(("name", "gain"), [("rush", 0.33), ("rush-steady", 0.25), ("city", 0.40)])
@pytest.mark.quick_cases(name=["rush"])
def test_it_beats_pdma_at_pdmas_own_migration_cost(real, name, gain):
    pdma, ticks, _ = real.run(name)
    hours = sum(int(tick["users"]) - int(tick["uncovered"]) for tick in ticks) / 60
    budget = {"km_per_user_hour": pdma["migration_km"] / hours}
    ours = summarize(simulate(real.scenario(name), Settings(policy="lookahead", lookahead=budget)))
    assert ours["delay_ms"] <= (1 - gain) * pdma["delay_ms"]
    assert ours["migration_km"] == pytest.approx(pdma["migration_km"], rel=0.02)
    for figure in ("delay_p95_ms", "overloaded_servers", "late_share", "unserved"):
        assert ours[figure] <= pdma[figure]


def far_apart(**settings):
    """The user is late, and the move to the next site costs 60 km."""
    town = town_of({}, km={"a": 0, "b": 60}, links={"a-b": 100}, **settings)
    town.report(u="a")
    town.go(u="b")
    return town


def test_in_shadow_it_advises_a_move_no_later_than_it_would_make_it():
    live, shadow = ([bool(tick) for tick in far_apart(shadow=each).ticks(60)] for each in (False, True))
    assert 10 < shadow.index(True) <= live.index(True)


def test_going_live_does_not_spend_what_shadow_saved():
    town = far_apart(shadow=True)
    assert town.ticks(60)[-1]
    scheduler = town.scheduler
    state, stations = scheduler._state, stations_at(town.km)
    scheduler._state = snapshot.reconfigured(state, stations, Settings(), Links.empty())
    assert not any(town.ticks(10))
