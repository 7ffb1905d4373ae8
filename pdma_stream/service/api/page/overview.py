"""The page's data. Each region's owner gives a part, and the worker that was asked joins them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, TypedDict

import numpy as np

from pdma_stream.events import SERVER_STATES
from pdma_stream.model.stations import Stations
from pdma_stream.service.worker.status import TickHistory
from pdma_stream.settings import Settings
from pdma_stream.views.marks import NO_SERVER, Marks, codes_of, frame_of, layout_of, marks_of
from pdma_stream.wire.messages import ServerEntry

_FIGURES = ("time", "served", "delay_ms", "migrations", "migration_km", "overloaded_servers")
_SUMMED = ("moved_gb", "downtime_s", "in_cloud", "on_device")
"""A worker of an earlier release sends none of these."""


class Part(TypedDict):
    """Servers go by their ids, since a worker that waits for its turn may have other stations."""

    problems: list[str]
    ticks: list[dict[str, Any]]
    ids: list[str]
    codes: list[int]
    counts: dict[str, int]
    moves: list[tuple[Any, Any, int]]


def part_of(servers: list[ServerEntry], history: TickHistory, problems: list[str]) -> Part:
    codes = codes_of(
        np.array([server["utilization"] for server in servers], float),
        is_off=np.array(
            [server["state"] == "down" or server["power"] == "stopped" for server in servers], bool
        ),
        is_empty=np.array([not (server["services"] or server["overloaded"]) for server in servers], bool),
    )
    counts = Counter[str](server["state"] for server in servers)
    counts["overloaded"] = sum(server["overloaded"] for server in servers)
    return Part(
        problems=problems,
        ticks=[{name: getattr(tick, name) for name in _FIGURES + _SUMMED} for tick in history.ticks],
        ids=[server["id"] for server in servers],
        codes=codes.tolist(),
        counts=counts,
        moves=[(*route, count) for route, count in history.moves.items()],
    )


class Overview:
    def __init__(self, stations: Stations, settings: Settings) -> None:
        self._stations, self._settings = stations, settings

    @cached_property
    def _marks(self) -> Marks:
        return marks_of(self._stations)

    @cached_property
    def _layout(self) -> dict[str, object]:
        layout = layout_of(self._marks, self._settings.servers.overload_threshold)
        return layout | {"merged": self._marks.are_merged, "has_cloud": bool(self._stations.is_cloud.any())}

    @cached_property
    def _index_of(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(sorted(self._stations.id.tolist()))}

    def of(
        self, by_region: Mapping[str, Part], own_problems: list[str], missing: list[str]
    ) -> dict[str, Any]:
        parts = [by_region[name] for name in sorted(by_region)]
        problems = own_problems + [problem for part in parts for problem in part["problems"]]
        if missing:
            problems.append(
                f"no answer from {', '.join(missing)}: a worker is joining, recovering or out of reach. "
                "The map and the figures leave out what is there"
            )
        counts = sum((Counter(part["counts"]) for part in parts), Counter[str]())
        last_ticks = [part["ticks"][-1] for part in parts if part["ticks"]]
        return {
            "problems": list(dict.fromkeys(problems)),
            "time": max((tick["time"] for tick in last_ticks), default=None),
            "served": sum(tick["served"] for tick in last_ticks),
            **_sums(last_ticks),
            "servers": {state: counts[state] for state in SERVER_STATES},
            "shadow": self._settings.shadow,
            "layout": self._layout,
            "frame": self._frame(parts)
            | {"overloaded": counts["overloaded"], "moves": sum(tick["migrations"] for tick in last_ticks)},
            "history": _history(part["ticks"] for part in parts),
        }

    def _frame(self, parts: list[Part]) -> dict[str, object]:
        index_of = self._index_of
        codes, moves = np.full(len(index_of), NO_SERVER), Counter[tuple[int, int]]()
        for part in parts:
            places = np.array([index_of.get(name, -1) for name in part["ids"]], np.int64)
            codes[places[places >= 0]] = np.array(part["codes"])[places >= 0]
            for source, target, count in part["moves"]:
                if source in index_of and target in index_of:
                    moves[index_of[source], index_of[target]] += count
        return frame_of(self._marks, codes, moves)


def _history(regions: Iterable[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """Only the ticks that every region has, since a sum over some would look like a drop."""
    by_time = [{tick["time"]: tick for tick in ticks} for ticks in regions if ticks]
    times = set.intersection(*map(set, by_time)) if by_time else set()
    return [_together([region[time] for region in by_time]) for time in sorted(times)]


def _together(ticks: list[dict[str, Any]]) -> dict[str, Any]:
    served = sum(tick["served"] for tick in ticks)
    served_ms = sum(tick["served"] * (tick["delay_ms"] or 0) for tick in ticks)
    return {
        "time": ticks[0]["time"],
        "delay_ms": served_ms / served if served else None,
        "migration_km": sum(tick["migration_km"] for tick in ticks),
        "overloaded_servers": sum(tick["overloaded_servers"] for tick in ticks),
        **_sums(ticks),
    }


def _sums(ticks: list[dict[str, Any]]) -> dict[str, float]:
    """Those that are 0 are left out."""
    return {name: total for name in _SUMMED if (total := sum(tick.get(name, 0) for tick in ticks))}
