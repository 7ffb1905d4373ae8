"""A restart from a checkpoint, at any point of a log, gives what running through gives."""

import random
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Acks, Placements, Positions, Services, Settings, Utilization, simulate
from pdma_stream.model.results import TickResult
from pdma_stream.policies import load_policy
from pdma_stream.scheduler.core import Scheduler
from pdma_stream.scheduler.state import compaction, early_reports, users
from pdma_stream.service.log import records
from pdma_stream.service.log.packing import unpack
from pdma_stream.service.log.records import Backlog, Close, Configuration
from pdma_stream.service.log.single_region import SingleRegionMachine
from tests.support.logs import Logs, batch
from tests.support.seeds import seeds
from tests.support.worlds import START, lines, links_of, random_scenario, stations_at, with_needs

KM = {"a": 0, "b": 10, "c": 20, "d": 30}


@pytest.fixture
def small_thresholds(monkeypatch):
    monkeypatch.setattr(compaction, "LEAST_EVENTS", 6)
    monkeypatch.setattr(users, "MOST_ROWS_FOR_REPORTS_ALONE", 2)
    monkeypatch.setattr(early_reports, "MOST_IDS", 8)


def any_events(rng, logs):
    """Late, early and repeated, of users with and without positions."""
    count = rng.randint(1, 5)
    names = rng.choices([f"u{number}" for number in range(rng.choice([3, 3, 30]))], k=count)
    times = [logs.now + rng.choice([0, 0, 0, -3600, -60, 130]) + rng.randrange(60) for _ in range(count)]
    commands = [command.id for tick in logs.ticks[-4:] for command in tick.commands] + ["w-0-0", "junk"]
    return rng.choice(
        [
            *[Positions.of(time=times, user=names, station=rng.choices(list(KM), k=count))] * 3,
            *[Utilization.of(time=times, user=names, cpu=rng.uniform(0, 3), mips=rng.choice([None, 3000]))]
            * 2,
            Placements.of(time=times, user=names, server=rng.choices([None, *KM], k=count)),
            Services.of(time=times, user=names, session=rng.choice([None, "open", "closed"])),
            Acks.of(id=rng.choices(commands, k=count), status="completed", time=rng.choice([None, times])),
        ]
    )


def outcome(seed, regions, is_live, restarts_at):
    rng = random.Random(seed)
    stations = stations_at(KM, region=list("wwee") if regions == 2 else None)
    timing = {"presence_s": 180, "forget_s": 300}
    logs = Logs(stations, restarts_at=restarts_at, max_users=7, time=timing, acks={"enabled": seed % 2})
    logs.send(links_of({"a-b": 100, "b-c": 100, "c-d": 100}))
    for _ in range(12):
        for _ in range(rng.randint(0, 9)):
            logs.send(any_events(rng, logs))
        logs.now += 60
        if is_live and rng.random() < 0.2:
            logs.append(Backlog(logs.now))
        for number in range(regions):
            logs.append(Close(logs.now, number, logs.now + 1 if is_live else None))
        logs.settle()
    return lines(logs.ticks), logs.refused, [region.save() for region in logs.regions]


@pytest.mark.parametrize("is_live", [False, True], ids=["replay", "live"])
@pytest.mark.parametrize("regions", [1, 2])
@pytest.mark.parametrize("seed", seeds(6, quick=[1]))
def test_restarts_at_every_record_change_nothing(small_thresholds, seed, regions, is_live):
    through = outcome(seed, regions, is_live, lambda offset: False)
    assert any(commands for commands, _ in through[0])
    assert outcome(seed, regions, is_live, lambda offset: True) == through
    assert outcome(seed, regions, is_live, lambda offset: offset % 5 == seed % 5) == through


def test_a_restart_amid_half_a_million_events_of_one_interval():
    """A device's clock is set back, which its third older fix shows. The flood must not count one twice."""
    sent = dict.fromkeys((Positions, Utilization), 0)

    def numbered(events):
        start, sent[type(events)] = sent[type(events)], sent[type(events)] + len(events)
        return batch(events, start)

    def fix(second, slow_s=3600, station="b"):
        times = [START + second - slow_s, START + second]
        return numbered(Positions.of(time=times, user=["u", "other"], station=[station, "a"]))

    def flood():
        return numbered(Utilization.of(time=np.full(260_000, START + 71), user="other", cpu=0.5))

    def close(second):
        return Close(START + second, 0, START + second + 1)

    configuration = Configuration(stations_at({"a": 0, "b": 10}), Settings(), links_of({"a-b": 100}))
    before = [configuration, fix(10, 0, "a"), close(60), fix(70), flood()]
    after = [flood(), fix(100), close(120), fix(130), close(180), fix(190), close(240), fix(250), close(300)]

    def moves(machine, entries):
        messages = [message for entry in entries for message in records.encode(entry)]
        results = [result for message in messages for result in machine.apply(machine.offset, message)]
        return [(c.time - START, c.user) for r in results if isinstance(r, TickResult) for c in r.commands]

    moves(machine := SingleRegionMachine(), before)
    restarted = SingleRegionMachine(unpack(machine.save()))
    assert moves(machine, after) == moves(restarted, after) == [(240, "u")]


@pytest.mark.parametrize("seed", seeds(8, quick=[0, 1]))
def test_compacting_the_inbox_changes_no_result(monkeypatch, seed):
    world = with_needs(random_scenario(seed), seed, regions=1 + seed % 2)
    rng, fixes = np.random.default_rng(seed), world.positions[::9]
    servers = rng.choice(["", *world.stations.id], len(fixes))
    world = replace(world, placements=Placements.of(time=fixes.time, user=fixes.user, server=servers))
    expected = lines(simulate(world))
    monkeypatch.setattr(compaction, "LEAST_EVENTS", 3)
    monkeypatch.setattr(users, "MOST_ROWS_FOR_REPORTS_ALONE", 0)
    scheduler, ticks = Scheduler(world.stations, load_policy()), []
    for time in range(START, START + 60 * 26, 60):
        for events in world.events():
            scheduler.submit(events[(events.time >= time - 60) & (events.time < time)])
        ticks += scheduler.advance(time)
    assert lines(ticks) == expected


def test_a_flood_within_an_interval_does_not_stay_in_the_inbox(small_thresholds):
    logs = Logs(stations_at(KM))
    logs.tick({"u": "a"})
    for number in range(30):
        logs.send(Utilization.of(time=logs.now + 100, user=[f"id-{number}-{n}" for n in range(5)], cpu=1))
        logs.send(Acks.of(id=f"main-{number}-0", status="failed"))
        logs.report({"u": "a"})
    logs.settle()
    assert logs.router(0).state.inbox.count < 10
