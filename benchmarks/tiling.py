"""Large scenarios made of a small one, whose movement they keep."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle

import numpy as np

from pdma_stream import Positions, Scenario, Settings, Stations, Utilization
from pdma_stream.errors import InputError
from pdma_stream.model.geography import NearestSite, points_of
from pdma_stream.scheduler.state.network import Network

MINUTE = 60


def tile(
    scenario: Scenario,
    users: int,
    stations: int,
    ticks: int,
    *,
    one_fix_a_minute: bool = False,
    grow_servers: bool = True,
) -> Scenario:
    """Copies of a scenario side by side, with no links. Every user has a fix in the first minute.

    A copy that needs more users than the scenario has at once takes them from its later hours, and if those
    run out, takes the same tracks again. Its servers then grow by the same factor, unless told not to, so
    that they are as full as the scenario's own. Events are in order of time.
    """
    sites = Network(scenario.stations, Settings()).stations  # With the sizes that were left to be drawn.
    sites = sites[np.argsort(sites.lon, kind="stable")]
    copy_of, site = np.divmod(np.arange(stations), len(sites))
    side = math.isqrt(copy_of[-1]) + 1
    north, east = (
        np.divmod(np.arange(copy_of[-1] + 1), side) * np.ptp([sites.lat, sites.lon], axis=1)[:, None]
    )

    counts = np.bincount(copy_of[np.arange(users) * stations // users], minlength=len(north))
    fixes, reports, at_once = _tracks(scenario, counts.max(), ticks, one_fix_a_minute)
    first = fixes[np.unique(fixes.user, return_index=True)[1]]
    nearest = NearestSite(points_of(sites.lat, sites.lon), np.ones(len(sites), bool))
    home = nearest(points_of(first.lat, first.lon))
    # The last copy may be only the west of the area, and takes the tracks that start there, or next to it.
    kept = np.bincount(copy_of)
    track = np.concatenate(
        [np.argsort(np.maximum(home + 1, k), kind="stable")[:n] for k, n in zip(kept, counts, strict=True)]
    )
    names = np.array([f"u{user}" for user in range(users)], object)
    user_copy = np.repeat(np.arange(len(counts)), counts)

    positions, user = _followed(fixes, first.user[track])
    positions.lat[:] += north[user_copy][user]
    positions.lon[:] += east[user_copy][user]
    utilization, reporter = _followed(reports, first.user[track])
    growth = max(1, counts.max() / at_once * len(sites) / kept[0]) if grow_servers else 1
    return Scenario(
        Stations.of(
            id=[f"{name}-{copy}" for name, copy in zip(sites.id[site], copy_of.tolist(), strict=True)],
            lat=sites.lat[site] + north[copy_of],
            lon=sites.lon[site] + east[copy_of],
            mips=np.round(sites.mips[site] * growth),
            memory_gb=np.round(sites.memory_gb[site] * growth),
        ),
        replace(positions, user=names[user]),
        replace(utilization, user=names[reporter]),
    )


def _tracks(
    scenario: Scenario, wanted: int, ticks: int, one_fix_a_minute: bool
) -> tuple[Positions, Utilization, float]:
    """At least `wanted` tracks, numbered in `user`; and how many users the scenario has in a minute."""
    ids, user = np.unique(scenario.positions.user, return_inverse=True)
    fixes = replace(scenario.positions, user=user)
    reports = scenario.utilization[np.isin(scenario.utilization.user, ids)]
    reports = replace(reports, user=np.searchsorted(ids, reports.user))
    all_fixes, all_reports, counts = [], [], []
    begin = fixes.time[0] // MINUTE * MINUTE
    for number, start in enumerate(cycle(_starts(begin, fixes.time[-1], ticks))):
        window = fixes[(fixes.time >= start) & (fixes.time < start + ticks * MINUTE)]
        present = np.unique(window.user[window.time < start + MINUTE])
        window = window[np.isin(window.user, present)]
        if one_fix_a_minute:
            window = Positions.concat([_standing(window, start + MINUTE * tick) for tick in range(ticks)])
        later = (reports.time >= start + MINUTE) & (reports.time < start + ticks * MINUTE)
        told = Utilization.concat([_standing(reports, start), reports[later]])
        for table, tables in ((window, all_fixes), (told, all_reports)):
            tables.append(
                replace(table, time=table.time - start + begin, user=table.user + number * len(ids))
            )
        counts.append(len(present))
        if sum(counts) >= wanted:
            return Positions.concat(all_fixes), Utilization.concat(all_reports), float(np.mean(counts))
    raise InputError(f"the scenario is shorter than {ticks} ticks")


def _starts(begin: float, end: float, ticks: int) -> Iterator[float]:
    """The minutes at which a track can start: first those that are far apart."""
    for offset in range(ticks):
        yield from np.arange(begin + offset * MINUTE, end - (ticks - 1) * MINUTE, ticks * MINUTE)


def _standing(events, minute: float):
    """Each user's last event by the end of a minute. An older one is repeated at its second."""
    backwards = events[events.time < minute + MINUTE][::-1]
    last = backwards[np.unique(backwards.user, return_index=True)[1]]
    return replace(last, time=minute + last.time % MINUTE)


def _followed(events, track: np.ndarray):
    """The events of each user's track in order of time, and the user of each."""
    events = events[np.argsort(events.time, kind="stable")]
    followers = np.argsort(track, kind="stable").astype(np.int32)
    low, high = (np.searchsorted(track[followers], events.user, side) for side in ("left", "right"))
    user = np.concatenate([followers[:0], *(followers[a:b] for a, b in zip(low, high, strict=True))])
    return type(events)(*(column.repeat(high - low) for column in events.columns().values())), user
