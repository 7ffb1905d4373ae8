"""Measured delays: how a parked fleet stays put, and what a tick costs."""

import argparse
import sys
import time
from collections import Counter

import numpy as np

from pdma_stream import Latencies, Links, Positions, Scheduler, Settings, Stations
from tests.support.measured import measured, parked_fleet, slow_down, true_ms
from tests.support.worlds import START

PARKED_TICKS, SLOWER_MS, TICKS_TO_LEAVE = 240, 60, 5
SITES, TICKS = 200, 12
_SPAN_DEGREES = 6


def parked(policy, clients, seed, regions=1, users=120):
    """Each user's moves in four hours. Then the busiest site slows down: who is late, and who stays there."""
    sites = parked_fleet(policy, seed, users, clients, regions)
    sites.ticks(PARKED_TICKS)
    moves = [sites.moves[user] for user in sites.where]
    [(busiest, _)] = Counter(host for user, host in sites.host.items() if true_ms(sites, user)).most_common(1)
    slow_down(sites, busiest, SLOWER_MS)
    limit_ms = Settings().delay.threshold_ms
    late = [user for user, host in sites.host.items() if host == busiest and true_ms(sites, user) >= limit_ms]
    sites.ticks(TICKS_TO_LEAVE)
    return moves, len(late), [true_ms(sites, user) for user in late if sites.host[user] == busiest]


def print_parked(seeds):
    print("policy     clients  moves a user  most  over one  late  stayed  slowest that stayed")
    for policy in ("pdma", "lookahead"):
        for clients in ("silent", "own", "probing"):
            runs = [parked(policy, clients, seed) for seed in range(seeds)]
            moves, stayed = np.concatenate([run[0] for run in runs]), [ms for run in runs for ms in run[2]]
            print(
                f"{policy:<10} {clients:<8} {moves.mean():12.2f} {moves.max():5} {(moves > 1).mean():9.1%}"
                f" {sum(run[1] for run in runs):5} {len(stayed):7} {max(stayed, default=0):17.0f} ms",
                flush=True,
            )


def tick_seconds(users, policy, settings, probes):
    """The CPU time of each tick, with the taking in of its events.

    Users are spread evenly and all drive, so few share a small square, and each tick teaches new ones.
    """
    random = np.random.default_rng(0)
    lat, lon = random.uniform(0, _SPAN_DEGREES, (2, SITES))
    room = 2 * users / SITES
    sites = Stations.of(id=np.arange(SITES), lat=lat, lon=lon, mips=1200 * room, memory_gb=8 * room)
    scheduler, (a, b) = Scheduler(sites, policy, settings), np.triu_indices(SITES, 1)
    ping_ms = 5 + 6 * np.hypot(lat[a] - lat[b], lon[a] - lon[b]) + random.uniform(0, 20, len(a))
    names, places = (
        np.array([f"u{n}" for n in range(users)], object),
        random.uniform(0, _SPAN_DEGREES, (2, users)),
    )
    modem_ms, hosts, seconds = random.exponential(6, users), np.zeros(users, int), []
    for now in range(START, START + 60 * TICKS, 60):
        places += random.normal(0, 0.005, places.shape)
        to = random.integers(SITES, size=users) if probes else hosts
        ms = 15 + modem_ms + 6 * np.hypot(*(places - [lat[to], lon[to]])) + to % 7 * 3
        events = (
            Positions.of(time=now, user=names, lat=places[0], lon=places[1]),
            Links.of(time=now, a=sites.id[a], b=sites.id[b], ms=ping_ms * random.lognormal(0, 0.2, len(a))),
            Latencies.of(
                time=now + 1,
                user=names,
                server=sites.id[to] if probes else None,
                ms=ms * random.lognormal(0, 0.2, users),
            ),
        )
        began = time.process_time()
        scheduler.submit(*events)
        [tick] = scheduler.advance(now + 60)
        seconds.append(time.process_time() - began)
        for command in tick.commands:
            hosts[int(command.user[1:])] = int(command.target)
    return seconds


def print_speed(users):
    """The baseline is the paper's model on the same events, with a coverage that leaves nobody out."""
    model = Settings(radio={"coverage_m": 1e6}, delay={"task_bits": 0})
    print("policy     delays    samples  users    first tick  median  slowest later tick")
    for policy in ("pdma", "lookahead"):
        tick_seconds(1000, policy, measured(), probes=False)  # Loads or compiles the code.
        tick_seconds(1000, policy, model, probes=False)
        cases = [(model, False, users), (measured(), False, users // 4), (measured(), False, users)]
        for settings, probes, count in [*cases, (measured(), True, users // 4), (measured(), True, users)]:
            first, *later = tick_seconds(count, policy, settings, probes)
            print(
                f"{policy:<10} {settings.network.delays:<9} {'probes' if probes else 'own':<8} {count:<8,}"
                f" {first:8.2f} s {np.median(later):5.2f} s {max(later):17.2f} s",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.measured", description=__doc__)
    parser.add_argument("what", choices=["parked", "speed"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--users", type=int, default=100_000)
    given = parser.parse_args()
    if given.what == "parked":
        print_parked(given.seeds)
    else:
        print_speed(given.users)


if __name__ == "__main__":
    sys.exit(main())
