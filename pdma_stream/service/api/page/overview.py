"""The page's data. Each region's owner gives a part, and the worker that was asked joins them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from pdma_stream.events import SERVER_STATES
from pdma_stream.model.stations import Stations
from pdma_stream.service.api.page.servers import MOST_ROWS, NO_ANSWER, ServerRow, table_of
from pdma_stream.service.api.problems import Problem, as_fields
from pdma_stream.service.worker.status import TickHistory
from pdma_stream.settings import Settings
from pdma_stream.views.marks import FULLEST, NO_SERVER, Marks, codes_of, frame_of, layout_of, marks_of
from pdma_stream.wire.messages import ServerEntry

_FIGURES = ("time", "served", "delay_ms", "migrations", "migration_km", "overloaded_servers")
_SUMMED = ("moved_gb", "downtime_s", "in_cloud", "on_device")
"""A worker of an earlier release sends none of these."""
_USERS = ("served", "unserved", "uncovered", "late")

Part = dict[str, Any]


def part_of(servers: list[ServerEntry], history: TickHistory, problems: list[Problem]) -> Part:
    """Servers go by their ids, since a worker that waits for its turn may have other stations."""
    codes = codes_of(
        np.array([server["utilization"] for server in servers], float),
        is_off=np.array(
            [server["state"] == "down" or server["power"] == "stopped" for server in servers], bool
        ),
        is_empty=np.array([not (server["services"] or server["overloaded"]) for server in servers], bool),
    )
    counts = Counter[str](server["state"] for server in servers)
    counts["overloaded"] = sum(server["overloaded"] for server in servers)
    return as_fields(problems) | {
        "ticks": [{name: getattr(tick, name) for name in _FIGURES + _SUMMED} for tick in history.ticks],
        "ids": [server["id"] for server in servers],
        "codes": codes.tolist(),
        "counts": counts,
        "moves": [(*route, count) for route, count in history.moves.items()],
        # A worker of an earlier release sends none of the rest.
        "rows": [list(ServerRow.of(server)) for server in servers],
        "last_tick": vars(history.ticks[-1]) if history.ticks else None,
        "delays": history.delays,
    }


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
        self,
        by_region: Mapping[str, Part],
        problems: list[Problem],
        missing: list[str],
        query: Mapping[str, str],
    ) -> dict[str, Any]:
        parts = [by_region[name] for name in sorted(by_region)]
        counts = sum((Counter(part["counts"]) for part in parts), Counter[str]())
        last_ticks = [part.get("last_tick") or part["ticks"][-1] for part in parts if part["ticks"]]
        rows = self._rows(parts, missing)
        draining = [row.shown() for row in rows if row.state == "draining"]
        return {
            "problems": problems,
            "time": max((tick["time"] for tick in last_ticks), default=None),
            **{name: sum(tick.get(name, 0) for tick in last_ticks) for name in _USERS},
            **_sums(last_ticks),
            "delay_ms": _together(last_ticks)["delay_ms"] if last_ticks else None,
            "delay_p95_ms": _percentile_95(parts),
            "limit_ms": self._settings.delay.threshold_ms,
            "servers": {state: counts[state] for state in SERVER_STATES}
            | {NO_ANSWER: sum(row.state == NO_ANSWER for row in rows)},
            "drains": sorted(draining, key=lambda row: row["id"])[:MOST_ROWS],
            "table": table_of(rows, query),
            "chosen": self._chosen(rows, query),
            "shadow": self._settings.shadow,
            "layout": self._layout,
            "frame": self._frame(parts)
            | self._notes(rows)
            | {"overloaded": counts["overloaded"], "moves": sum(tick["migrations"] for tick in last_ticks)},
            "history": _history(part["ticks"] for part in parts),
        }

    def _rows(self, parts: list[Part], missing: list[str]) -> list[ServerRow]:
        """The worst first."""
        rows = [ServerRow(*row) for part in parts for row in part.get("rows", ())]
        if missing:
            edge = self._stations.edge().completed(self._settings)
            lost = edge[np.isin(edge.region, missing) & (edge.mips > 0)]
            rows += [ServerRow(*names, NO_ANSWER) for names in zip(lost.id, lost.region, strict=True)]
        return sorted(rows, key=attrgetter("rank"))

    def _mark_of(self, row: ServerRow) -> int | None:
        index = self._index_of.get(row.id)
        return None if index is None else self._marks.of_station.item(index)

    def _chosen(self, rows: list[ServerRow], query: Mapping[str, str]) -> dict[str, Any] | None:
        """The query names a `server`, or a `mark` of the map. Of a mark's servers, the worst is taken."""
        server, mark = query.get("server"), query.get("mark")
        for row in rows if server or mark else ():
            if row.id == server or str(self._mark_of(row)) == mark:
                return row.shown() | {"mark": self._mark_of(row)}
        return None

    def _notes(self, rows: list[ServerRow]) -> dict[str, dict[str, str]]:
        """By mark, what a mark's byte cannot say: a state that is drawn apart, and the words for it."""
        states, labels = {}, {}
        for row in reversed(rows):
            if (mark := self._mark_of(row)) is None:
                continue
            if row.state in ("draining", NO_ANSWER):
                states[str(mark)] = row.state
            if row.state == NO_ANSWER:
                labels[str(mark)] = NO_ANSWER
            elif row.state == "draining" or (row.overloaded and 100 * row.utilization > FULLEST - 1):
                labels[str(mark)] = f"{row.utilization:.0%}, {row.condition}"
        return {"states": states, "labels": labels}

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


def _percentile_95(parts: list[Part]) -> float | None:
    """Of the delays in the regions' last ticks. Just after a takeover, it is the highest region's."""
    serving = [part for part in parts if (part.get("last_tick") or {}).get("served")]
    if len(serving) <= 1 or not all(part["delays"] for part in serving):
        return max((part["last_tick"]["delay_p95_ms"] for part in serving), default=None)
    ms, users = np.concatenate([part["delays"] for part in serving], axis=1)
    return float(np.percentile(np.repeat(ms, users.astype(int)), 95))
