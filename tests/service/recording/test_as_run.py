"""The row `as-run` of a recording has the figures of the run that was recorded."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Acks, Placements, Settings, load_scenario, simulate, summarize
from pdma_stream.scheduler.figures import RunFigures
from pdma_stream.service.recording.deployment import as_toml
from pdma_stream.settings.sources import load_settings
from pdma_stream.study.regions import with_regions
from pdma_stream.traces.load import read_stations
from pdma_stream.traces.write import write_scenario
from pdma_stream.wire.messages import decode_tick
from tests.support.command import pdma
from tests.support.fleet import Fleet, write_stations
from tests.support.measured import with_measurements
from tests.support.recording import figures_as_run, played, record, within_a_percent
from tests.support.service import wait_for
from tests.support.worlds import (
    START,
    random_scenario,
    with_controls,
    with_maintenance,
    with_needs,
    with_tiers,
)

ACKS = {"acks": {"enabled": True}}
HEAVY = {"migration": {"setup_s": 20, "s_per_gb": 10, "downtime_s_per_gb": 0.5}}
MOVES = ("migrations", "migration_km", "moved_gb", "downtime_s")


def roomy(world, regions):
    """Room that a region borrows counts as load a tick early, and no command shows that."""
    sizes = np.full(len(world.stations), 1000.0)
    return replace(
        world, stations=replace(with_regions(world.stations, regions), mips=9 * sizes, memory_gb=sizes)
    )


def unreliable(hosts, *, stamps):
    """An orchestrator that fails moves and loses acks. If it `stamps` them, it also reports placements."""
    rng = random.Random(0)

    def answer(commands, time):
        for command in (command for command in commands if command.user):
            if not command.target or rng.random() > 0.2:
                hosts[command.user] = command.target
            if command.target and rng.random() > 0.1:
                status = "completed" if hosts.get(command.user) == command.target else "failed"
                yield Acks.of(id=command.id, status=status, time=time + 5 if stamps else None)
            if stamps:
                yield Placements.of(time=time + 5, user=command.user, server=hosts.get(command.user))

    return answer


def eventful(seed):
    return with_controls(
        with_maintenance(with_tiers(with_needs(random_scenario(seed), seed), seed), seed), seed
    )


RUNS = {
    "heavy state, tiers and controls": (eventful(0), HEAVY, None),
    "power": (roomy(random_scenario(0), 1), {"power": {"enabled": True}}, None),
    "measured": (with_measurements(random_scenario(0), 0), {"network": {"delays": "measured"}}, None),
    "regions": (roomy(random_scenario(0), 4), HEAVY, None),
    "acks": (with_maintenance(random_scenario(0), 0), ACKS, False),
    "regions, acks and reports": (roomy(random_scenario(0), 4), ACKS | HEAVY, True),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_live_run(deployment, tmp_path, name):
    (world, given, stamps), hosts = RUNS[name], {}
    settings = Settings(**given)
    tape, ticks = played(world, settings, *([] if stamps is None else [unreliable(hosts, stamps=stamps)]))
    tape.send(deployment, partitions=2)
    (config := tmp_path / "deployed.toml").write_text(as_toml(settings))
    _, folder = record(deployment, world.stations, "--config", config)

    run = summarize(ticks)
    assert run["migrations"] > 5
    assert only(figures_as_run(folder, settings), within_a_percent(run)) == within_a_percent(run)
    if stamps:
        ran = load_scenario(folder).placements
        last = dict(zip(ran.user, ran.server, strict=True))
        assert {user: last[user] or None for user in hosts} == hosts


def only(summary, names):
    return {name: summary[name] for name in names}


def figures_of_the_workers(deployment):
    run = RunFigures()
    for message in dict.fromkeys(each.value for each in deployment.records("ticks")):
        run.add(*decode_tick(message))
    return run.summary()


def what_if(folder, out):
    flags = ["--policies", "pdma,nearest", "--jobs", 1, "--out", out]
    outcome = pdma("compare", folder, "--what-if", *flags)
    assert outcome.status == 0, outcome.stderr
    assert "the deployment ran with" not in outcome.stdout.lower()
    return json.loads((out / "summary.json").read_text())


@pytest.mark.apache_kafka
def test_a_shadow_run_of_real_workers_in_four_regions_with_their_own_settings_and_links(deployment, tmp_path):
    world = roomy(random_scenario(0), 4)
    users = sorted(set(world.positions.user))
    start = Placements.of(time=START, user=users, server="s0")
    later = Placements.of(time=START + 300, user=users[:3], server="s1")
    write_scenario(
        replace(world, placements=Placements.concat([start, later])), source := tmp_path / "source"
    )
    (source / "links.csv").rename(links := tmp_path / "links.csv")
    deployment.worker(source / "stations.csv", "--links", links, shadow=True, seed=3, delay__threshold_ms=40)
    deployment.replay(source)
    deployment.await_tick((world.positions.time[-1] // 60 + 1) * 60, regions=4)
    assert deployment.messages("advice")

    _, folder = record(deployment, world.stations, "--set", "delay.migration_ms=5")
    settings = Settings(seed=3, delay={"threshold_ms": 40, "migration_ms": 5})
    assert load_settings(folder / "settings.toml", [], {}).decisions() == settings
    rows = what_if(folder, tmp_path / "results")
    watched = {
        name: value
        for name, value in within_a_percent(figures_of_the_workers(deployment)).items()
        if name not in MOVES
    }
    assert only(rows["as-run"], watched) == watched
    assert rows["as-run"]["migrations"] == 3
    for policy in ("pdma", "nearest"):
        assert rows[policy] == summarize(simulate(replace(world, placements=start), settings, policy))


@pytest.mark.apache_kafka
def test_a_live_feed_with_acks_while_its_worker_goes_on(deployment, tmp_path):
    stations = write_stations(tmp_path / "sites.csv", regions=2)
    live = {"time__interval_s": 1, "time__presence_s": 300, "clock__allowance_s": 0.5}
    deployment.worker(
        stations, **live, acks__enabled=True, acks__timeout_ticks=300, delay__threshold_ms=10
    ).ready()

    def migrations():
        return [
            command for command in map(json.loads, deployment.commands()) if command["action"] == "migrate"
        ]

    with Fleet(deployment, 12):
        wait_for(lambda: len(migrations()) >= 5, "migrations")
        end = max(command["time"] for command in migrations()) + 1
        deployment.await_tick(end + 1, regions=2)
        outcome, folder = record(deployment, read_stations(stations), "--to", end)
        deployment.await_tick(deployment.messages("ticks")[-1]["time"] + 1, regions=2)
    assert "Left out" not in outcome.stdout
    settings = load_settings(folder / "settings.toml", [], {}).decisions()
    last_tick = load_scenario(folder, settings).positions.time[-1] // 1 + 1
    made = [command for command in migrations() if command["time"] <= last_tick]
    figures = figures_as_run(folder, settings)
    assert figures["migrations"] == len(made) > 0
    assert figures["migration_km"] == pytest.approx(sum(command["distance_km"] for command in made), rel=1e-3)


@pytest.mark.apache_kafka
def test_rush(shared, deployment, tmp_path):
    rush = shared / "scenarios" / "rush"
    scenario = load_scenario(rush)
    deployment.worker(rush / "stations.csv")
    deployment.replay(rush)
    deployment.await_tick((scenario.positions.time[-1] // 60 + 1) * 60)
    rows = what_if(record(deployment, scenario.stations)[1], tmp_path / "results")
    run = within_a_percent(figures_of_the_workers(deployment))
    assert only(rows["as-run"], run) == run
    for policy in ("pdma", "nearest"):
        assert rows[policy] == summarize(simulate(scenario, policy=policy))
