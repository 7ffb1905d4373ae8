"""Which stations a set of links leaves cut off."""

from collections.abc import Iterable

import numpy as np

from pdma_stream.events import Links


def cut_off_stations(station_ids: Iterable[str], links: Links) -> list[str]:
    """Those outside the largest group that would be joined if every link that is ever up were up.

    This is a plain search because importing a graph library takes longer than reading a scenario.
    """
    up = ~np.isnan(links.ms)
    unvisited: dict[str, list[str]] = {station: [] for station in sorted(station_ids, reverse=True)}
    everyone = set(unvisited)
    for a, b in set(zip(links.a[up].tolist(), links.b[up].tolist(), strict=True)):
        unvisited[a].append(b)
        unvisited[b].append(a)

    largest: list[str] = []
    while unvisited:
        start, frontier = unvisited.popitem()
        group = [start]
        while frontier:
            if (station := frontier.pop()) in unvisited:
                group.append(station)
                frontier.extend(unvisited.pop(station))
        largest = max(largest, group, key=len)
    return sorted(everyone.difference(largest))
