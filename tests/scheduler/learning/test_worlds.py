"""Measured delays in whole runs: random worlds, a parked fleet, and a network of real round trips."""

import importlib.util
from collections import Counter

import numpy as np
import pytest

from benchmarks.measured import parked
from pdma_stream import Latencies, Positions, Scheduler, Settings, load_scenario, simulate, summarize
from pdma_stream.events import KINDS
from pdma_stream.policies import BUILT_IN
from pdma_stream.scheduler.learning import votes
from pdma_stream.service.log.records import Close
from pdma_stream.study.export import written_out
from pdma_stream.traces.write import write_scenario
from tests.support.logs import Logs
from tests.support.measured import MOVES, Sites, crowd, measured, with_measurements
from tests.support.seeds import seeds
from tests.support.stranding import small_surroundings
from tests.support.worlds import START, lines, random_scenario, stations_at, with_maintenance, with_needs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MEASURED = {"network": {"delays": "measured", "max_age_s": 600}, **MOVES}


def world(seed, regions):
    scenario = with_maintenance(with_needs(random_scenario(seed), seed, regions=regions), seed)
    return with_measurements(scenario, seed)


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.parametrize("seed", seeds(3, quick=[1]))
def test_every_policy_gives_sound_commands_whatever_the_order_of_events(policy, seed):
    scenario = world(seed, regions=1 + seed)
    settings = measured(600, power={"enabled": seed == 1})
    with small_surroundings(1):
        ticks, scheduler = (
            list(simulate(scenario, settings, policy)),
            Scheduler(scenario.stations, policy, settings),
        )
        for events in scenario.events():
            is_shuffled = events.name in ("links", "latencies")
            scheduler.submit(
                events[np.random.default_rng(0).permutation(len(events))] if is_shuffled else events
            )
        assert lines(scheduler.advance()) == lines(ticks)
    hosts = {}
    for command in (command for tick in ticks for command in tick.commands if command.user):
        assert hosts.get(command.user) == command.source != command.target
        hosts[command.user] = command.target
    assert summarize(ticks)["uncovered_share"] == 0
    assert summarize(ticks)["estimate_error_ms"] > 0


@pytest.mark.parametrize("regions", [1, 3])
@pytest.mark.parametrize("seed", seeds(3, quick=[2]))
def test_the_service_decides_as_simulate_does_with_a_restart_after_each_step(monkeypatch, seed, regions):
    monkeypatch.setattr(votes, "LEAST_AVERAGES", 10)
    scenario = world(seed, regions)
    with small_surroundings(1):
        logs = Logs(scenario.stations, policy="lookahead", **MEASURED)
        for time in range(START - 600, START + 60 * 26, 60):
            for name in KINDS:
                if events := getattr(scenario, name, None):
                    logs.send(events[(events.time >= time - 60) & (events.time < time)])
            for number in range(logs.count):
                logs.append(Close(time, number))
            logs.settle()
        expected = list(simulate(scenario, measured(600), "lookahead"))
    in_order = sorted(logs.ticks, key=lambda tick: (tick.figures.time, tick.figures.region))
    assert lines(in_order) == lines(expected)


def test_an_export_gives_the_same_run(tmp_path):
    scenario, settings = world(4, regions=1), measured(600)
    write_scenario(written_out(scenario, settings), tmp_path)
    assert lines(simulate(load_scenario(tmp_path, settings), settings)) == lines(simulate(scenario, settings))


def live_ticks(logs, count, clock_error_s=0):
    """Four users at a, where it takes 90 ms to a and 20 to b."""
    users, commands = crowd(4).split(), []
    for _ in range(count):
        time = logs.now + clock_error_s
        logs.send(Positions.of(time=time, user=users, lat=0, lon=0))
        logs.send(Latencies.of(time=time, user=users * 2, server=[*"aaaabbbb"], ms=[90] * 4 + [20] * 4))
        commands += logs.tick()
    return [command.target for command in commands]


@pytest.mark.parametrize("clock_error_s", [0, -7200, 7200])
@pytest.mark.parametrize("region", [None, list("wwe")], ids=["one region", "two"])
def test_on_a_live_feed_samples_count_even_if_the_devices_clocks_are_wrong(clock_error_s, region):
    logs = Logs(stations_at({"a": 0, "b": 10, "c": 20}, region=region), policy="lookahead", **MEASURED)
    logs.tick()
    assert live_ticks(logs, 4, clock_error_s) == ["b"] * 4
    source = logs.explain("u0")["delay_source"]
    assert (source["source"], source["samples"]) == ("device", 4)


def test_what_was_learned_outlasts_a_change_of_the_stations_but_not_one_of_the_mode():
    logs = Logs(stations_at({"a": 0, "b": 10}), policy="lookahead", **MEASURED)
    live_ticks(logs, 4)
    logs.stations = stations_at({"0": 30, "a": 0, "b": 10})
    logs.append(logs.configuration(policy="lookahead", **MEASURED))
    assert [command.target for command in logs.tick({"next": "a"})] == ["b"]
    logs.append(logs.configuration(policy="lookahead"))
    logs.tick({"next": "a"})
    assert logs.explain("next")["delay_source"]["source"] == "generated"
    assert len(logs.regions[0].state.measurements.places.key) == 0


@pytest.mark.parametrize("policy", ["pdma", "lookahead"])
@pytest.mark.parametrize(
    ("clients", "regions"),
    [("silent", 1), ("own", 2), pytest.param("probing", 1, marks=pytest.mark.more_seeds)],
)
def test_a_parked_fleet_stays_put_until_a_site_really_slows_down(policy, clients, regions):
    moves, late, stayed_ms = parked(policy, clients, 0, regions, users=60)
    assert sum(moves) <= len(moves)
    assert late > 0
    assert stayed_ms == []


@pytest.mark.parametrize("rate", [0, 1, 4, 20])
@pytest.mark.parametrize("km_per_user_hour", [None, 10])
def test_budgets_hold_together(rate, km_per_user_hour):
    budgets = {"moves_per_user_hour": rate, "km_per_user_hour": km_per_user_hour}
    sites, random = (
        Sites(pings={"a-b": 60, "b-c": 60, "a-c": 90}, policy="lookahead", lookahead=budgets),
        np.random.default_rng(0),
    )
    for _ in range(120):
        for user in crowd(30).split():
            sites.add(user, random.choice([0, 10, 20]))
        sites.tick()
    user_hours, summary = 30 * 2, summarize(sites.results)
    assert summary["migrations"] <= rate * user_hours
    if km_per_user_hour is None:
        assert summary["migrations"] >= 0.9 * rate * user_hours
    else:
        assert summary["migration_km"] <= 1.2 * km_per_user_hour * user_hours


def test_the_budget_of_moves_holds_in_the_papers_model_too():
    settings = Settings(**MOVES)
    ticks = list(simulate(random_scenario(5, ticks=60, given_links=False), settings, "lookahead"))
    reasons = Counter(c.reason for tick in ticks for c in tick.commands if c.action == "migrate")
    allowed = 6 * sum(tick.figures.users - tick.figures.uncovered for tick in ticks) / 60
    assert 0.8 * allowed <= reasons.total() <= allowed + 1


@pytest.mark.more_seeds
@pytest.mark.parametrize(("probes", "least_share"), [(True, 0.7), (False, 0.55)])
def test_lookahead_closes_most_of_the_gap_to_knowing_the_true_delays(shared, probes, least_share):
    spec = importlib.util.spec_from_file_location("measured_world", shared / "measured_world.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    nearest, knowing = (
        rule(module.World(shared / "scenarios/austin", 1)) for rule in (module.nearest, module.all_knowing)
    )
    budget = 2 * float(knowing["moves_per_user_hour"])
    settings = {"network": {"delays": "measured"}, "lookahead": {"moves_per_user_hour": budget}}
    ours = module.run(module.World(shared / "scenarios/austin", 1), "lookahead", settings, True, probes)
    assert nearest["rtt_ms"] - ours["rtt_ms"] >= least_share * (nearest["rtt_ms"] - knowing["rtt_ms"])
    assert ours["moves_per_user_hour"] <= budget
    assert ours["unserved_share"] == 0
