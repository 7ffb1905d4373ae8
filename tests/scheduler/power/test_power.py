"""Energy, and servers that are stopped and started."""

import math
import random

import numpy as np
import pytest

from pdma_stream import Acks, Links, Scheduler, Settings, load_policy, simulate, summarize
from pdma_stream.model.energy import shedding_probability, watts
from pdma_stream.policies import BUILT_IN
from pdma_stream.scheduler.state import snapshot
from pdma_stream.service.api.user_view import user_view
from pdma_stream.service.log.packing import pack, unpack
from pdma_stream.service.worker.server_entries import server_entries
from tests.support.seeds import seeds
from tests.support.worlds import Town, lines, random_scenario, stations_at, with_maintenance

ON = {"enabled": True, "idle_ticks": 1, "min_on_s": 0, "min_off_s": 0, "low_threshold": 0}
START_B, STOP_A, STOP_B, STOP_C = "None >b scale_up", "None a> idle", "None b> idle", "None c> idle"


def asleep(power=None, **settings):
    """Ann is on a, and b and c have just been stopped."""
    town = Town(power=ON | (power or {}), **settings)
    assert town.tick(ann="a") == ["ann >a new"]
    town.ack()
    assert town.tick() == [STOP_B, STOP_C]
    return town


def test_worked_values():
    power = Settings(power={"curve_w": [60, 150, 190], "low_threshold": 0.4, "alpha": 2}).power
    assert watts(np.array([0, 0.25, 0.75, 3]), power).tolist() == [60, 105, 170, 190]
    assert shedding_probability(np.array([0, 0.2, 0.4, 1]), power).tolist() == [1, 0.25, 0, 0]
    town = Town()
    town.use("ann", 1, mips=5000)
    town.set(c="down")
    town.tick(ann="a")
    assert (town.figures.powered_servers, town.figures.power_w) == (2, pytest.approx(114.35 + 93.7))
    town.ticks(59)
    assert summarize(town.results)["energy_kwh"] == pytest.approx(0.20805)


def test_a_start_comes_before_the_move_and_the_stop_a_tick_later():
    town = asleep()
    assert [town.tick(ann="b"), town.tick()] == [[START_B, "ann a>b delay"], [STOP_A]]


def test_a_starting_server_draws_power_and_waits_for_its_user():
    town = asleep({"startup_s": 240})
    assert town.tick(ann="b") == [START_B]
    assert (town.figures.powered_servers, town.figures.deferred) == (2, 0)
    assert user_view(town.scheduler._state, "ann")["held_by"] == "starting"
    assert [entry["power"] for entry in server_entries(town.scheduler._state)] == [
        "on",
        "starting",
        "stopped",
    ]
    assert town.ticks(4) == [[], [], [], ["ann a>b delay"]]


def test_a_server_just_stopped_is_started_only_for_a_user_with_no_service():
    town = asleep({"min_off_s": 180})
    assert [town.tick(ann="b"), *town.ticks(2)] == [[], [], [START_B, "ann a>b delay"]]
    town = asleep({"min_off_s": 180})
    town.set(a="down")
    assert town.tick() == [START_B, "ann a>b server_down"]


def test_a_draining_server_is_neither_started_nor_stopped():
    town = asleep()
    town.set(a="draining", b="draining")
    assert town.ticks(4) == [["None >c scale_up", "ann a>c drain"], [], [], []]


def test_an_unanswered_move_keeps_both_ends_on():
    town = asleep(acks={"enabled": True, "timeout_ticks": 2}, limits={"migrations_per_tick": 1})
    town.go(ann="b")
    assert {line for tick in town.ticks(8) for line in tick} == {START_B, "ann a>b delay"}


@pytest.mark.parametrize(
    ("ms", "limit", "expected"), [(10, None, ["ann a>b consolidate", STOP_A]), (80, None, []), (10, 0, [])]
)
def test_shedding_keeps_to_reach_and_limits_and_is_not_undone(ms, limit, expected):
    power, limits = ON | {"low_threshold": 0.2}, {"migrations_per_tick": limit}
    town = Town({"a": 0, "b": 10}, {"a-b": ms}, policy=load_policy("nearest"), power=power, limits=limits)
    town.use("ann", 0)
    town.use("bob", 1, mips=5000)
    town.tick(ann="a", bob="b")
    assert [line for tick in town.ticks(5) for line in tick] == expected


def test_turning_it_off_starts_the_stopped_even_if_they_were_removed_meanwhile():
    town = asleep()
    for km, expected in (({"0": 30, "a": 0, "c": 20}, ["None >c scale_up"]), (town.km, [START_B])):
        state = snapshot.reconfigured(town.scheduler._state, stations_at(km), Settings(), Links.empty())
        town.scheduler = Scheduler._resume(state, load_policy())
        assert town.ticks(2) == [expected, []]


def rough_run(seed, policy, restores=False):
    """With maintenance; on odd seeds also with a start-up time, a limit, and acks that fail or get lost."""
    world, rng, rough = with_maintenance(random_scenario(seed, 40), seed), random.Random(seed), seed % 2
    world.stations.memory_gb[:] *= 4
    settings = Settings(
        seed=seed,
        power=ON | {"startup_s": 120 * rough, "min_on_s": 180, "low_threshold": 0.7},
        acks={"enabled": rough, "timeout_ticks": 2},
        limits={"migrations_per_tick": 6 if rough else None},
    )
    policy = load_policy(policy)
    scheduler = Scheduler(world.stations, policy, settings)
    scheduler.submit(world.positions, world.utilization, world.links, world.servers)
    while tick := scheduler.step():
        yield tick, scheduler._state
        heard = [command.id for command in tick.commands if rng.random() < 0.9]
        scheduler.submit(Acks.of(id=heard, status=rng.choices(["completed", "failed"], [9, 1], k=len(heard))))
        if restores:
            scheduler = Scheduler._resume(
                snapshot.restore(unpack(pack(snapshot.save(scheduler._state)))), policy
            )


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.quick_cases(policy=["pdma", "lookahead"])
def test_no_service_is_on_a_stopped_server_and_none_flaps(policy, quick):
    starts = 0
    for seed in (4, 6, 7) if quick else range(8):
        stopped, ready = set(), {}
        for tick, state in rough_run(seed, policy):
            assert [command.seq for command in tick.commands] == list(range(tick.figures.commands))
            for command in tick.commands:
                if command.action == "start_server":
                    stopped.remove(command.target)
                    ready[command.target] = command.time + state.settings.power.startup_s
                    starts += 1
                elif command.action == "stop_server":
                    assert command.source not in stopped
                    assert command.time >= ready.get(command.source, -math.inf) + 180
                    stopped.add(command.source)
                else:
                    assert command.target not in stopped
                    assert command.time >= ready.get(command.target, 0)
            used = [*state.users.host, *(flight.target for flight in state.flights.by_id.values())]
            assert not stopped & set(map(state.network.name, used))
    assert starts >= 5


@pytest.mark.parametrize("seed", seeds(4, quick=range(2)))
def test_a_restore_at_every_tick_changes_nothing(seed):
    plain, restored = (lines(tick for tick, _ in rough_run(seed, "pdma", again)) for again in (False, True))
    assert plain == restored


def test_the_city_saves_70_percent_for_at_most_5_percent_more_delay(real):
    all_on = real.run("city").summary
    managed = summarize(simulate(real.scenario("city"), Settings(power={"enabled": True})))
    assert managed["energy_kwh"] <= 0.3 * all_on["energy_kwh"]
    assert managed["delay_ms"] <= 1.05 * all_on["delay_ms"]
    assert managed["unserved"] == 0
