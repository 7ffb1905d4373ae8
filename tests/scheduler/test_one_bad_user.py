"""Whatever one user reports, the harm stays with that user."""

import math
import random

import numpy as np
import pytest

from pdma_stream import Placements, Positions, Scenario, Services, Settings, Utilization, simulate
from pdma_stream.policies import BUILT_IN
from tests.support.seeds import seeds
from tests.support.worlds import KM_PER_DEGREE, START, Town, links_of, stations_at

NEAR = {"km": {"a": 0, "b": 0.4}, "links": {"a-b": 5}, "mips": 16_000}


def delays_ms(town):
    last = [tick for tick in town.results if tick.figures.time == town.now]
    return {user: ms for tick in last for user, ms in zip(tick.users, tick.delays_ms, strict=True)}


@pytest.mark.parametrize("region", [None, ["w", "e", "e"]])
def test_the_station_is_believed_when_the_coordinates_are_far_from_it(region):
    def delay_ms(**coordinates):
        town = Town(region=region)
        town.scheduler.submit(Positions.of(time=town.now, user="u", station="b", **coordinates))
        town.tick()
        return delays_ms(town)["u"], sum(tick.misplaced for tick in town.results)

    at_the_station_ms, _ = delay_ms()
    assert delay_ms(lat=45, lon=100) == (at_the_station_ms, 1)
    out_of_range_ms, counted = delay_ms(lat=0, lon=13 / KM_PER_DEGREE)
    assert (out_of_range_ms > at_the_station_ms + 100, counted) == (True, 0)


def test_a_simulation_says_how_often_it_did_that(caplog):
    fixes = Positions.of(time=[START, START + 60], user="u", station="a", lat=45, lon=100)
    list(simulate(Scenario(stations_at({"a": 0}), fixes)))
    assert "in 2 user-ticks, the coordinates were over 5 times radio.coverage_m from" in caplog.text


@pytest.mark.parametrize("neighbours_cpu", [0.5, 0])
@pytest.mark.parametrize("limit_ms", [None, 0.001], ids=["on time", "late"])
def test_pdma_moves_the_neighbours_of_a_service_that_fits_nowhere(neighbours_cpu, limit_ms):
    town = Town(**NEAR)
    town.report(p="a", q="a", r="a", x="a")
    town.use(["p", "q", "r"], neighbours_cpu)
    town.need("x", max_delay_ms=limit_ms)
    assert town.tick(p="a", q="a", r="a", x="a") == []
    town.use("x", 45, mips=2500)
    assert sorted(town.tick()) == [f"{user} a>b overload" for user in "pqr"]
    assert town.ticks(3) == [[]] * 3
    assert max(delays_ms(town)[user] for user in "pqr") < 100


def test_a_runaway_that_fits_on_a_larger_server_goes_there_alone():
    town = Town(**NEAR | {"mips": [16_000, 200_000]})
    town.report(p="a", x="a")
    town.use("x", 45, mips=2500)
    assert town.tick(p="a", x="a") == ["x a>b overload"]


@pytest.mark.parametrize(("cpu", "mips"), [(45, 2500), (1, 112_500)])
@pytest.mark.parametrize("cause", ["down", "full", "far", "zone", "region"])
def test_the_neighbours_move_if_the_only_larger_server_cannot_take_it(cause, cpu, mips):
    town = Town(
        km={"a": 0, "b": 0.4, "c": 0.8},
        links={"a-b": 5, "b-c": 500 if cause == "far" else 5},
        mips=[16_000, 16_000, 200_000],
        memory_gb=[80, 80, 1 if cause == "full" else 80],
        zone=list("yyz"),
        region=list("wwe") if cause == "region" else None,
    )
    town.set(c="down" if cause == "down" else "up")
    town.need("x", zones="y" if cause == "zone" else "*")
    town.report(p="a", x="a")
    town.use("x", cpu, mips=mips)
    assert town.tick(p="a", x="a") == ["p a>b overload"]


def arbitrary_events(rng, ids, ticks):
    """Of the user `x`. Each value is an end of its range, or anywhere between on a logarithmic scale."""

    def between(low, high):
        return rng.choice([low, high, 10 ** rng.uniform(math.log10(max(low, 1e-3)), math.log10(high))])

    def maybe(value):
        return rng.choice([None, value])

    for tick in range(ticks):
        event = {"time": rng.choice([0, *[START + 60 * tick + 30] * 8]), "user": "x"}
        lat, lon = rng.choice([(0, 0), (90, 180), (rng.uniform(-90, 90), 0), (0, rng.uniform(-0.1, 0.1))])
        yield Positions.of(**event, lat=lat, lon=lon, station=rng.choice([None, *ids]))
        sizes = {"mips": maybe(between(1e-3, 1e9)), "memory_gb": maybe(between(0, 1e9))}
        yield Utilization.of(**event, cpu=between(0, 1e4), **sizes)
        if rng.random() < 0.3:
            yield Placements.of(**event, server=rng.choice([None, *ids]))
        if rng.random() < 0.3:
            yield Services.of(
                **event,
                max_delay_ms=maybe(between(1e-3, 1e9)),
                priority=maybe(rng.choice([-1e9, 1, 1e9])),
                pinned=maybe(rng.random() < 0.5),
                zones=maybe(rng.choice("yz*")),
                session=maybe(rng.choice(["open", "closed"])),
            )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.parametrize("seed", seeds(12, quick=[0, 1]))
def test_arbitrary_values_leave_the_figures_plausible_and_all_others_served(seed, policy):
    rng, ticks, others = random.Random(seed), 20, [f"u{number}" for number in range(20)]
    km = {f"s{number}": number for number in range(6)}
    stations = stations_at(km, mips=16_000, zone=list("yzyzyz"), region=list("wwweee") if seed % 2 else None)
    own = list(arbitrary_events(rng, list(km), ticks))
    sound = [
        Positions.of(time=START + 60 * tick, user=others, station=rng.choices(list(km), k=len(others)))
        for tick in range(ticks)
    ]
    tables = {
        kind.name: kind.concat([events for events in own + sound if isinstance(events, kind)])
        for kind in (Positions, Utilization, Placements, Services)
    }
    links = links_of({f"s{number}-s{number + 1}": 20 for number in range(5)})
    settings = Settings(seed=seed, power={"enabled": seed % 4 == 2})
    served = {START + 60 * (tick + 1): set() for tick in range(ticks)}
    for tick in simulate(Scenario(stations, links=links, **tables), settings, policy):
        served.get(tick.figures.time, set()).update(tick.users)
        numbers = [value for part in (tick.figures, *tick.commands) for value in vars(part).values()]
        assert np.isfinite([value for value in numbers if isinstance(value, float)]).all()
        # The slowest task takes 10 s, and one service can load a server ten times over.
        assert tick.delays_ms.max(initial=0) < 120_000
        assert tick.delays_ms[tick.users != "x"].max(initial=0) < 1000
    assert all(users >= set(others) for users in served.values())
