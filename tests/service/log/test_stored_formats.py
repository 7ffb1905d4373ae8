"""What a release has stored opens in every later one.

`stored/format-N-*.bin` are never rewritten. For a new format, run this file as a module to add its own.
"""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pdma_stream import Controls, Links, ServerStates, Settings, Stations, Utilization
from pdma_stream.events import SERVER_STATES
from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.regions.router import router_of
from pdma_stream.service.log import records
from pdma_stream.service.log.multi_region import RegionMachine, RouterMachine
from pdma_stream.service.log.packing import FORMAT_VERSION, pack, unpack
from pdma_stream.service.log.records import Close, Configuration
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.study.regions import with_regions
from tests.support.logs import Logs, batch
from tests.support.measured import measured, with_measurements
from tests.support.worlds import START, random_scenario, with_controls, with_tiers

STORED = Path(__file__).with_name("stored")
# By the names under which the samples of format 1 were stored.
KINDS = {"Region": SingleRegionMachine, "DirectoryMachine": RouterMachine, "ProvinceMachine": RegionMachine}
"""By their names in the samples."""


def decided(machine, messages):
    """The moves, without the figures that a later release may add to them."""
    results = [result for message in messages for result in machine.apply(machine.offset, message)]
    ticks = [result for result in results if isinstance(result, TickResult)]
    return [[c.id, c.user, c.source, c.target] for tick in ticks for c in tick.commands], len(results)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.bin")), ids=lambda path: path.stem)
def test_a_stored_checkpoint_and_the_log_after_it_give_the_same_moves(path):
    stored = unpack(zlib.decompress(path.read_bytes()))
    machine = KINDS[stored["kind"]](unpack(stored["checkpoint"].tobytes()))
    assert decided(machine, [message.tobytes() for message in stored["log"]]) == tuple(stored["decided"])
    assert stored["decided"][1] > 0


def test_the_present_format_is_among_them():
    kinds = {
        unpack(zlib.decompress(path.read_bytes()))["kind"]
        for path in STORED.glob(f"format-{FORMAT_VERSION}-*")
    }
    assert kinds == KINDS.keys()


def store(name, kind, log):
    machine, half = kind(), len(log) * 2 // 3
    decided(machine, log[:half])
    content = {
        "kind": next(name for name in KINDS if KINDS[name] is kind),
        "checkpoint": np.frombuffer(machine.save(), np.uint8),
        "log": [np.frombuffer(message, np.uint8) for message in log[half:]],
        "decided": decided(machine, log[half:]),
    }
    with (STORED / f"format-{FORMAT_VERSION}-{name}.bin").open("xb") as file:
        file.write(zlib.compress(pack(content), 9))


def encoded(entries):
    return [message for entry in entries for message in records.encode(entry)]


def ingress_log(configuration, scenario, number=0, count=1):
    tables = (scenario.positions, scenario.utilization, scenario.links)
    batches = [batch(events[router_of(events, count) == number]) for events in tables]
    closes = [Close(START + 60 * tick, ingress) for tick in range(1, 13) for ingress in range(count)]
    return encoded([configuration, *batches, *closes])


def flooded_log(configuration, scenario):
    """The checkpoint holds early reports, and the log after it has users beyond the limit."""
    flood = Utilization.of(time=START - 1, user=[f"id{number}" for number in range(10_001)], cpu=1)
    reports = Utilization.concat([flood, scenario.utilization])
    fixes = batch(scenario.positions)
    limited = replace(fixes, max_users=5, indices=np.zeros(len(scenario.positions), np.int32))
    before = [
        configuration,
        batch(reports),
        batch(scenario.links),
        Close(START - 60),
        Close(START),
        Close(START),
    ]
    return encoded([*before, limited, Close(START + 360), Close(START + 720)])


def maintenance_log(configuration, scenario, states, **more):
    """Some states stand in the checkpoint, some wait in it, and some are in the log after it."""
    rng = np.random.default_rng(0)
    servers = ServerStates.of(
        time=START + 30 * np.arange(24),
        server=rng.choice(scenario.stations.id, 24),
        state=rng.choice(states, 24),
        **more,
    )
    log = ingress_log(configuration, scenario)
    return [*log[:4], *encoded([batch(servers[:20])]), *log[4:-2], *encoded([batch(servers[20:])]), *log[-2:]]


def store_maintenance(scenario):
    configuration = Configuration(scenario.stations, Settings(), Links.empty())
    log = maintenance_log(configuration, scenario, SERVER_STATES, by_orchestrator=[True, None] * 12)
    store("servers", SingleRegionMachine, log)


def store_all():
    scenario = random_scenario(7, ticks=12)
    for policy, more in [
        ("pdma", {"acks": {"enabled": True}, "power": {"enabled": True}}),
        ("lookahead", {}),
        ("mdp", {}),
        ("lyapunov", {}),
    ]:
        configuration = Configuration(scenario.stations, Settings(policy=policy, **more), Links.empty())
        store(policy, SingleRegionMachine, ingress_log(configuration, scenario))

    store_maintenance(scenario)
    store("flood", SingleRegionMachine, flooded_log(replace(configuration, settings=Settings()), scenario))

    store_regions()
    store_measured(scenario)
    store_tiers(scenario)
    store_controls(scenario)


def store_controls(scenario):
    """The checkpoint holds a freeze, services that are kept on a server, and controls to come."""
    controls = with_controls(scenario, 1, ticks=12).controls
    freeze = Controls.of(time=START + 350, action="freeze", until=START + 590, by="kim")
    configuration, *log = ingress_log(Configuration(scenario.stations, Settings(), Links.empty()), scenario)
    events = Controls.concat([controls[controls.given("user")], freeze])
    store("controls", SingleRegionMachine, [configuration, *encoded([batch(events)]), *log])


def store_tiers(scenario):
    """The checkpoint holds moves under way, services in a cloud and on devices, and the budget of GB."""
    scenario = with_tiers(scenario, 0)
    scenario.stations.memory_gb[:-1] = 12
    settings = Settings(policy="lookahead", migration={"s_per_gb": 60}, lookahead={"gb_per_user_hour": 30})
    configuration, *log = ingress_log(Configuration(scenario.stations, settings, Links.empty()), scenario)
    store("tiers", SingleRegionMachine, [configuration, *encoded([batch(scenario.services)]), *log])


def store_measured(scenario):
    """The checkpoint holds what was learned from pings and samples, and the budget of moves."""
    scenario, settings = with_measurements(scenario, 0, ticks=12), measured(policy="lookahead")
    configuration, *log = ingress_log(Configuration(scenario.stations, settings, Links.empty()), scenario)
    store("measured", SingleRegionMachine, [configuration, *encoded([batch(scenario.latencies)]), *log])


def store_regions():
    """Each region holds a part of the network, and all but one have to borrow distant room."""
    at, rng = np.arange(300), np.random.default_rng(0)
    stations = Stations.of(
        id=at, lat=at % 3 / 100, lon=at / 300, memory_gb=8 * (at % 50 == 0) + 8 * (at > 270)
    )
    logs = Logs(with_regions(stations, 6), restarts_at=lambda offset: False)
    for tick in range(9):
        logs.tick({f"u{user}": str(rng.integers(100)) for user in range(3 * tick + 3)})
    store("directory", RouterMachine, logs.log_of_router(0))
    store("region", RegionMachine, logs.log_of_region(0))


if __name__ == "__main__":
    store_all()
