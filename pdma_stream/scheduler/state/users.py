"""What is known of each user and its service: a row each, in arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints, Keys, Mask, Texts
from pdma_stream.events import Positions, Services, Utilization
from pdma_stream.model import draws
from pdma_stream.scheduler.state.newest import newest_events
from pdma_stream.settings import Settings

NEVER = -np.inf
_FIXES_THAT_SHOW_A_CLOCK = 3

_BLANK: dict[str, object] = {
    "position_time": NEVER,
    "heard_time": NEVER,
    "older_fixes": 0,
    "older_fix_lag_s": np.nan,
    "hold_left_s": np.nan,
    "lat": np.nan,
    "lon": np.nan,
    "reported_station": NONE,
    "cpu_time": NEVER,
    "mips_time": NEVER,
    "memory_gb_time": NEVER,
    "max_delay_ms": np.nan,
    "max_delay_ms_time": NEVER,
    "priority": 0.0,
    "priority_time": NEVER,
    "pinned": False,
    "pinned_time": NEVER,
    "zones": "",
    "zones_time": NEVER,
    "session": False,
    "session_time": NEVER,
    "closed_time": NEVER,
    "needs_lost_time": NEVER,
    "report_server": NONE,
    "report_time": NEVER,
    "is_report_waiting": False,
    "first_report_time": NEVER,
    "told_time": NEVER,
    "kept_room": NONE,
    "kept_room_ticks": 0,
    "command_end_time": NEVER,
    "present": False,
    "station": NONE,
    "host": NONE,
    "target": NONE,
    "just_moved": False,
    "moved_tick": NEVER,
    "command_time": NEVER,
    "command_source": NONE,
    "command_target": NONE,
    "command_reason": "",
    "held_by": "",
    "radio_ms": np.nan,
    "backhaul_ms": np.nan,
    "computation_ms": np.nan,
    "migration_ms": np.nan,
}
_DATED = {
    "position_time": (
        "lat",
        "lon",
        "reported_station",
        "heard_time",
        "older_fixes",
        "older_fix_lag_s",
        "hold_left_s",
    ),
    "cpu_time": ("cpu",),
    "mips_time": ("mips",),
    "memory_gb_time": ("memory_gb",),
    **{f"{need}_time": (need,) for need in Services.optional},
    "closed_time": (),
    "report_time": ("report_server", "is_report_waiting"),
    "told_time": (),
}
_DERIVED = {"heard_time": "position_time", "command_end_time": "command_time"}
_DEVICE_TIMES = ("position_time", "cpu_time", "mips_time", "memory_gb_time")
STATION_COLUMNS = (
    "reported_station",
    "station",
    "host",
    "target",
    "command_source",
    "command_target",
    "report_server",
    "kept_room",
)


class Users:
    """Rows stay sorted by id, so that no order of arrival can sway a tie or a sum."""

    id: Texts
    key: Keys
    position_time: Floats
    heard_time: Floats
    """What presence runs from: the newest fix's time or, on a live feed, its arrival if that is later."""
    older_fixes: Ints
    """How many in a row were older than the fix that stands, each by as much as `older_fix_lag_s`."""
    older_fix_lag_s: Floats
    hold_left_s: Floats
    """How much longer its release waits. NaN unless the user fell silent along with most others."""
    lat: Floats
    lon: Floats
    reported_station: Ints
    """Where the position was given as a serving station."""
    cpu: Floats
    cpu_time: Floats
    mips: Floats
    mips_time: Floats
    memory_gb: Floats
    memory_gb_time: Floats
    max_delay_ms: Floats
    """NaN unless the service has a limit of its own."""
    priority: Floats
    pinned: Mask
    zones: Texts
    """As they were given, and empty for anywhere."""
    session: Mask
    """Whether one is open."""
    session_time: Floats
    closed_time: Floats
    needs_lost_time: Floats
    """When `pdma recover` found no needs for the service, unless some have come since."""
    report_server: Ints
    """Where the newest placement says that the service runs."""
    report_time: Floats
    is_report_waiting: Mask
    """Whether that has yet to be adopted or ignored."""
    first_report_time: Floats
    """If a placement is how we learned of the service."""
    told_time: Floats
    """The tick that saw its last needs or placement, whatever their stamps. Infinite until that tick."""
    kept_room: Ints
    """The server on which room is being made for it."""
    kept_room_ticks: Ints
    command_end_time: Floats
    present: Mask
    station: Ints
    host: Ints
    """The server on which the service runs."""
    target: Ints
    """The server to which it is in flight."""
    just_moved: Mask
    moved_tick: Floats
    """The number of the tick in which its last migration took effect."""
    command_time: Floats
    command_source: Ints
    command_target: Ints
    command_reason: Texts
    held_by: Texts
    """What kept the service from moving in the last tick."""
    radio_ms: Floats
    backhaul_ms: Floats
    computation_ms: Floats
    migration_ms: Floats

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.row_of: dict[str, int] = {}
        blank = self._blank_rows([])
        self._names = list(blank)
        self.replace(blank)

    def __len__(self) -> int:
        return len(self.id)

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in self._names}

    def replace(self, columns: dict[str, NDArray[Any]]) -> None:
        for name in self._names:
            setattr(self, name, columns[name])
        self.row_of = dict(zip(self.id.tolist(), range(len(self.id)), strict=True))

    def stored_columns(self, rows: list[int] | slice = slice(None)) -> dict[str, NDArray[Any]]:
        """Without those that `completed` gives back. Most deployments leave many unused."""
        columns = {name: column[rows] for name, column in self.columns().items()}
        return {name: column for name, column in columns.items() if not _is_default(name, columns)}

    def completed(self, columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
        """With the columns that were left out, or that an earlier format lacks."""
        missing = (name for name in self._names if name not in columns)
        return columns | {name: _default(name, columns) for name in missing}

    def keep(self, rows: Mask) -> None:
        self.replace({name: column[rows] for name, column in self.columns().items()})

    def merge(self, columns: dict[str, NDArray[Any]]) -> None:
        """Take over rows from another region. Where we have heard something newer, that stands."""
        rows, columns = self.rows_for(columns["id"]), self.completed(columns)
        ours = {name: column[rows] for name, column in self.columns().items()}
        for name in self._names:
            getattr(self, name)[rows] = columns[name]
        for time, names in _DATED.items():
            newer = (ours[time] >= columns[time]) & (ours[time] > NEVER)
            for name in (time, *names):
                getattr(self, name)[rows[newer]] = ours[name][newer]
        self.needs_lost_time[rows[self.has_needs()[rows]]] = NEVER

    def take_newer_input(self, columns: dict[str, NDArray[Any]]) -> None:
        """Of such rows, only what was reported, and nothing that was decided."""
        rows = self.rows_for(columns["id"])
        for time, names in _DATED.items():
            newer = columns[time] > getattr(self, time)[rows]
            for name in (time, *names):
                getattr(self, name)[rows[newer]] = columns[name][newer]

    def has_needs(self) -> Mask:
        return np.asarray(
            np.any([getattr(self, f"{need}_time") > NEVER for need in Services.optional], axis=0)
        )

    def last_event_time(self) -> Floats:
        return np.maximum(np.maximum(self.heard_time, self.cpu_time), self.told_time)

    def rows_for(self, ids: Texts) -> Ints:
        """The row of each id, adding those that are new. Rows found earlier are void after this."""
        names = ids.tolist()
        try:
            return np.fromiter(map(self.row_of.__getitem__, names), np.int64, len(names))
        except KeyError:
            added = self._blank_rows(sorted(set(names) - self.row_of.keys()))
            at = np.searchsorted(self.id, added["id"])
            self.replace(
                {name: np.insert(column, at, added[name]) for name, column in self.columns().items()}
            )
            return self.rows_for(ids)

    def _blank_rows(self, ids: list[str]) -> dict[str, NDArray[Any]]:
        services, keys = self._settings.services, draws.keys_of(ids)
        blank = _BLANK | {"cpu": float(services.initial_cpu), "memory_gb": float(services.memory_gb)}
        return {
            "id": np.array(ids, object),
            "key": keys,
            "mips": draws.choose(services.mips, keys, draws.salt(self._settings.seed, "service size")),
        } | {name: np.full(len(ids), v, object if isinstance(v, str) else None) for name, v in blank.items()}

    def locate(self, fixes: Positions, station: Ints, arrived_after: float = NEVER) -> None:
        """`arrived_after` is given on a live feed."""
        rows = self.rows_for(fixes.user)
        if arrived_after > NEVER:
            self._follow_clocks_set_back(rows, fixes.time, arrived_after)
        newest = newest_events(rows, fixes.time, self.position_time)
        rows = rows[newest]
        self.lat[rows], self.lon[rows] = fixes.lat[newest], fixes.lon[newest]
        self.reported_station[rows] = station[newest]
        self.heard_time[rows] = np.maximum(fixes.time[newest], arrived_after)
        self.older_fix_lag_s[rows] = self.hold_left_s[rows] = np.nan

    def _follow_clocks_set_back(self, rows: Ints, times: Floats, arrived_after: float) -> None:
        """Old fixes are stragglers, unless they go on at the wall clock's pace with no new one between."""
        latest = np.full(len(self), NEVER)
        np.maximum.at(latest, rows, times)
        is_older, lag_s = (latest > NEVER) & (latest < self.position_time), arrived_after - latest
        keeps_pace = is_older & (abs(lag_s - self.older_fix_lag_s) <= self._settings.time.interval_s)
        begins = is_older & ~keeps_pace
        self.older_fixes[begins], self.older_fix_lag_s[begins] = 0, lag_s[begins]
        self.older_fixes[is_older] += 1
        is_set_back = is_older & (self.older_fixes >= _FIXES_THAT_SHOW_A_CLOCK)
        for name in _DEVICE_TIMES:
            standing = getattr(self, name)
            standing[is_set_back] = np.minimum(standing, latest)[is_set_back]

    def report(self, reports: Utilization) -> None:
        rows = self.rows_for(reports.user)
        for name in ("cpu", "mips", "memory_gb"):
            values = getattr(reports, name)
            given = np.flatnonzero(~np.isnan(values))
            newest = given[newest_events(rows[given], reports.time[given], getattr(self, f"{name}_time"))]
            getattr(self, name)[rows[newest]] = values[newest]

    def note_placements(self, ids: Texts, time: Floats, servers: Ints) -> None:
        rows = self.rows_for(ids)
        newest = newest_events(rows, time, self.report_time)
        rows = rows[newest]
        self.report_server[rows], self.is_report_waiting[rows], self.told_time[rows] = (
            servers[newest],
            True,
            np.inf,
        )

    @property
    def demand_mips(self) -> Floats:
        return self.cpu * self.mips

    def arrive(self, rows: Ints | int, servers: Ints | int, tick_number: int) -> None:
        """These services now run on these servers."""
        migrated = (self.host[rows] != NONE) & (self.host[rows] != servers)
        self.just_moved[rows] |= migrated
        self.moved_tick[rows] = np.where(migrated, tick_number, self.moved_tick[rows])
        self.host[rows] = servers


def _default(name: str, columns: dict[str, NDArray[Any]]) -> NDArray[Any]:
    if name in _DERIVED:
        return columns[_DERIVED[name]].copy()
    return np.full(len(columns["id"]), _BLANK[name], object if isinstance(_BLANK[name], str) else None)


def _is_default(name: str, columns: dict[str, NDArray[Any]]) -> bool:
    if name not in _BLANK or name in _DERIVED.values():
        return False
    column, default = columns[name], columns[_DERIVED[name]] if name in _DERIVED else _BLANK[name]
    return bool((np.isnan(column) if default is np.nan else column == default).all())


def sum_by_server(servers: Ints, amounts: Floats | None, server_count: int) -> Floats:
    """The amounts summed for each server, or the services counted, leaving out those on none."""
    return np.bincount(servers + 1, amounts, server_count + 1)[1:].astype(float)
