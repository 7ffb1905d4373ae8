"""How a tick's CPU time grows from a tenth of the size, for each policy and each kind of strain."""

import argparse
import hashlib
import time
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np

from benchmarks.source import HELP, plain_errors, read_source
from benchmarks.tiling import tile
from pdma_stream import ServerStates, Services, Settings, simulate

USERS_PER_STATION = 10
TICKS = 4
ZONES = 4


def a_tenth(values):
    return np.random.default_rng(0).permutation(np.unique(values))[: len(np.unique(values)) // 10]


def uneven(scenario):
    """Only the easternmost fifth of the servers is large, so room is plentiful, and far from most users."""
    stations = scenario.stations
    growth = np.where(stations.lon > np.quantile(stations.lon, 0.8), 40, 1)
    grown = replace(stations, mips=stations.mips * growth, memory_gb=stations.memory_gb * growth)
    return replace(scenario, stations=grown)


def losing_servers(state):
    def strain(scenario):
        time = scenario.positions.time[0] + 60
        return replace(
            scenario, servers=ServerStates.of(time=time, server=a_tenth(scenario.stations.id), state=state)
        )

    return strain


def zones(scenario):
    """From the second tick, a tenth of the services must run in one strip of the map."""
    stations = scenario.stations
    strip = np.argsort(np.argsort(stations.lon)) * ZONES // len(stations)
    time, users = scenario.positions.time[0] + 60, a_tenth(scenario.positions.user)
    return replace(
        scenario,
        stations=replace(stations, zone=np.array([f"z{number}" for number in strip], object)),
        services=Services.of(time=time, user=users, zones="z0"),
    )


def priorities(scenario):
    needs = Services.of(time=0, user=a_tenth(scenario.positions.user), max_delay_ms=30, priority=1)
    return replace(scenario, services=needs)


STRAINS = {
    "none": None,
    "uneven": uneven,
    "drain": losing_servers("draining"),
    "down": losing_servers("down"),
    "zones": zones,
    "priorities": priorities,
    "power": None,
}


def measure(scenario, policy, strain):
    """The CPU seconds of each tick, and a digest of all commands and delays."""
    scenario = STRAINS[strain](scenario) if STRAINS[strain] else scenario
    settings = Settings(policy=policy, power={"enabled": strain == "power"})
    digest, seconds, started = hashlib.sha256(), [], time.process_time()
    for tick in islice(simulate(scenario, settings), TICKS):
        seconds.append(time.process_time() - started)
        digest.update(b"".join(command.to_json() for command in tick.commands) + tick.delays_ms.tobytes())
        started = time.process_time()
    return seconds, digest.hexdigest()[:8]


@plain_errors()
def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("scenario", type=Path, nargs="?", help=f"what to tile: {HELP}")
    parser.add_argument("--users", type=int, default=100_000)
    parser.add_argument("--policies", nargs="+", default=["pdma", "lookahead"])
    parser.add_argument("--strains", nargs="+", choices=STRAINS, default=list(STRAINS))
    parser.add_argument("--servers", nargs="+", choices=["full", "roomy"], default=["full", "roomy"])
    given = parser.parse_args()
    source = read_source(given.scenario)
    print(f"{'':<28}{'first s':>9}{'later s':>9}{'a tenth':>9}{'ratio':>7}  digests")
    for servers in given.servers:
        small, large = (
            tile(source, users, users // USERS_PER_STATION, TICKS, grow_servers=servers == "roomy")
            for users in (given.users // 10, given.users)
        )
        for policy, strain in product(given.policies, given.strains):
            measure(small, policy, strain)  # Loads or compiles the code.
            (tenth, small_digest), (whole, digest) = (
                measure(each, policy, strain) for each in (small, large)
            )
            later, tenth_later = np.mean(whole[1:]), np.mean(tenth[1:])
            print(
                f"{f'{policy}, {servers}, {strain}':<28}{whole[0]:>9.2f}{later:>9.2f}{tenth_later:>9.3f}"
                f"{later / tenth_later:>7.1f}  {small_digest} {digest}",
                flush=True,
            )


if __name__ == "__main__":
    main()
