"""The bound on delay, against the exact optimum and against runs in unruly worlds."""

import random
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Placements, Positions, Scenario, ServerStates, Settings, load_policy
from pdma_stream._kernels.bound import Trellis, cheapest_paths
from pdma_stream.errors import InputError
from pdma_stream.scheduler.figures import summarize
from pdma_stream.study.bound import check_size, curve_of, find_bound
from pdma_stream.study.bound_visits import VisitLog
from pdma_stream.study.optimum import Size, offline_optimum, road
from tests.support.plain_policies import Idle, Scripted
from tests.support.seeds import seeds
from tests.support.worlds import (
    START,
    links_of,
    positions_at,
    random_scenario,
    stations_at,
    with_maintenance,
    with_needs,
)

ROOMY = {"core_mips": [1e5]}


def bounded(scenario, settings, policy):
    """A run's summary, and its bound."""
    log = VisitLog()
    summary = summarize(log.simulate(scenario, settings, policy))
    return summary, find_bound(scenario, settings, log.visits(), [summary["migration_km"]], for_curve=True)


@pytest.mark.parametrize(("seed", "ms_per_km"), [(0, 0), (1, 3), (2, 20), (3, 60), (4, 10_000)])
@pytest.mark.parametrize("is_crowded", [False, True])
def test_it_meets_the_exact_optimum_unless_servers_are_crowded(seed, ms_per_km, is_crowded):
    settings = Settings(seed=seed, servers={"core_mips": [900]} if is_crowded else ROOMY)
    instance = road(Size(5, 3, 10), settings)
    best, bound = bounded(instance, settings, Scripted(offline_optimum(instance, settings, ms_per_km).hosts))
    gap_ms = best["delay_ms"] - bound.delay_ms_at(best["migration_km"])
    assert gap_ms > 1 if is_crowded else -1e-9 <= gap_ms <= 0.0051


@pytest.mark.parametrize("ms_per_km", [0.0, 2.0, 30.0, 500.0, 1e7])
def test_pruning_loses_no_path(ms_per_km):
    rng, servers, steps = np.random.default_rng(0), 30, 200
    points = rng.integers(0, 8, (servers, 2))  # Some share a spot.
    km = np.linalg.norm(points[:, None] - points, axis=-1)
    delays = rng.uniform(0, 90, (steps, servers)).astype(np.float32)
    delays[rng.random(delays.shape) < 0.05] = np.inf
    is_start, migration_ms = np.arange(steps) % 50 == 0, rng.choice([0.0, 20.0], steps)
    nearest_km = np.sort(km)[:, 1].copy()

    expected = 0
    for first in np.flatnonzero(is_start):
        cost = delays[first].astype(float)
        for step in range(first + 1, first + 50):
            moves = ms_per_km * km + migration_ms[step] * (1 - np.eye(servers))
            cost = (cost[:, None] + moves).min(axis=0) + delays[step]
        expected += cost.min()
    trellis = Trellis(delays, np.arange(steps), is_start, migration_ms, km, nearest_km)
    assert cheapest_paths(trellis, ms_per_km)[0] == pytest.approx(expected, rel=1e-12)


def two_towns(places, **events):
    """Ann is at so many km east in each tick, or silent. Bob stays at `a`, which keeps the clock going."""
    fixes = [
        positions_at(START + 60 * tick, {"bob": 0} | ({} if east is None else {"ann": east}))
        for tick, east in enumerate(places)
    ]
    stations = stations_at({"a": 0, "b": 10}, mips=1e6)
    return Scenario(stations, Positions.concat(fixes), links=links_of({"a-b": 100}), **events)


def states(tick, **servers):
    return ServerStates.of(time=START + 60 * tick, server=list(servers), state=list(servers.values()))


@pytest.mark.parametrize(
    ("scenario", "policy", "km"),
    [
        pytest.param(two_towns([0, 0, 10, 10]), "nearest", 10, id="a move"),
        pytest.param(two_towns([0, 0, 0, 10]), "never", 0, id="no move"),
        pytest.param(two_towns([0, *[None] * 12, 10, 10]), "never", 0, id="leaves and returns"),
        pytest.param(two_towns([0, 0, 5, 10]), "never", 0, id="keeps its service while uncovered"),
        pytest.param(two_towns([0, 0], servers=states(0, a="down")), "never", 0, id="a server is down"),
        pytest.param(
            two_towns([0, 10], placements=Placements.of(time=START + 61, user="ann", server="b")),
            "never",
            0,
            id="is reported elsewhere",
        ),
    ],
)
def test_it_equals_a_run_that_cannot_be_bettered(scenario, policy, km):
    summary, bound = bounded(scenario, Settings(), load_policy(policy))
    assert summary["migration_km"] == pytest.approx(km)
    assert bound.delay_ms_at(summary["migration_km"]) == pytest.approx(summary["delay_ms"], abs=1e-4)


def test_a_move_while_uncovered_costs_km_but_no_delay():
    fixes = [positions_at(START + 60 * tick, {"ann": east}) for tick, east in enumerate([0, 5, 10])]
    scenario = replace(two_towns([0], servers=states(1, a="draining")), positions=Positions.concat(fixes))
    summary, bound = bounded(scenario, Settings(), load_policy("never"))
    assert summary["migrations"] == 1
    assert bound.delay_ms_at(summary["migration_km"]) == pytest.approx(summary["delay_ms"], abs=1e-4)
    assert bound.delay_ms_at(0) == pytest.approx(summary["delay_ms"] + 50, abs=1e-4)


def test_there_is_none_if_nobody_is_served():
    _, bound = bounded(two_towns([0, 10]), Settings(), Idle())
    assert (bound.delay_ms_at(0), curve_of([bound], [0])) == (None, [])


# The quick seeds cover regions, acks, shadow mode and generated links.
@pytest.mark.parametrize("seed", seeds(16, quick=(0, 2, 3, 5)))
def test_no_run_is_below_it_with_regions_failures_reports_and_acks(seed):
    rng = random.Random(seed)
    scenario = with_needs(random_scenario(seed, given_links=seed % 3 > 0), seed, regions=1 + seed % 2)
    servers, users = list(scenario.stations.id), sorted(set(scenario.positions.user))
    times = sorted(rng.sample(range(START, START + 1500), 20))
    scenario = replace(
        scenario,
        servers=ServerStates.of(
            time=times, server=rng.choices(servers, k=20), state=rng.choices(["up", "draining", "down"], k=20)
        ),
        placements=Placements.of(
            time=times, user=rng.choices(users, k=20), server=rng.choices(["", *servers], k=20)
        ),
    )
    # With no task, crowding leaves no slack in which a fault could hide.
    delay = {"task_million_instructions": 1e-6}
    settings = Settings(seed=seed, acks={"enabled": seed % 4 > 1}, shadow=seed == 5, delay=delay)
    for policy in ("nearest", "never", "lookahead"):
        summary, bound = bounded(scenario, settings, load_policy(policy))
        km = summary["migration_km"]
        assert 0 < bound.delay_ms_at(km) <= summary["delay_ms"] + 1e-9
        kms, delays_ms = np.array(curve_of([bound], [km])).T
        assert (np.diff(kms) > 0).all()
        assert (np.diff(delays_ms) <= 0).all()


@pytest.mark.parametrize(
    ("servers", "users", "ticks", "words"),
    [(2001, 1, 1, "2,001 servers"), (2000, 2000, 300, "user-ticks"), (2000, 1000, 200, "delays to keep")],
)
def test_a_scenario_that_is_too_large_is_refused(servers, users, ticks, words):
    fixes = np.arange(users * ticks // 10)
    positions = Positions.of(
        time=START + 60 * (fixes % ticks), user=[f"u{n % users}" for n in fixes], lat=0, lon=0
    )
    scenario = Scenario(stations_at({f"s{n}": n for n in range(servers)}), positions)
    with pytest.raises(InputError, match=f"too large for --bound.*{words}"):
        check_size(scenario, Settings())


@pytest.mark.parametrize("has_acks", [False, True])
@pytest.mark.parametrize("seed", seeds(6, quick=(0,)))
def test_it_holds_when_moves_take_time(seed, has_acks):
    scenario = with_maintenance(random_scenario(seed), seed)
    settings = Settings(migration={"setup_s": 100}, acks={"enabled": has_acks})
    summary, bound = bounded(scenario, settings, load_policy(["pdma", "chera", "lookahead"][seed % 3]))
    assert 0 < bound.delay_ms_at(summary["migration_km"]) <= summary["delay_ms"]
