"""The columns of a user's row. Each is declared here alone, with its blank value and how it travels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Floats, Ints, Keys, Mask, Texts
from pdma_stream.model import draws
from pdma_stream.settings import Settings

NEVER = -np.inf


class Holds(Enum):
    """What a column's values are, where that matters to a checkpoint or a hand-over."""

    VALUE = auto()
    STATION = auto()
    """A station's index. It is renumbered when the stations change, and handed over as the station's id."""
    WORKING_STATION = auto()
    """The same, but it becomes NONE when the station is retired."""
    TICK_NUMBER = auto()
    """Each region counts its own ticks, so this is handed over relative to the present one."""
    EVENT_TIME = auto()
    """When the event happened that set some other columns. Of two rows for one user, the newer stands."""
    DEVICE_TIME = auto()
    """The same, by the device's own clock, which may be set back."""


@dataclass(frozen=True)
class Column:
    blank: Any = None
    """A new row's value. A column that is blank in all rows is left out of checkpoints and hand-overs."""
    holds: Holds = Holds.VALUE
    initial: Callable[[Settings, Keys], Any] | None = None
    """Gives the values of new rows instead of `blank`. Such a column is always stored."""
    dated_by: str | None = None
    """The column with the time of the event that set this one."""
    defaults_to: str | None = None
    """The column that this one equals if it was left out, as format 1 does."""
    stored_as: str | None = None
    """Its name in checkpoints and hand-overs, if that differs."""
    is_stored: bool = True
    """False for what each tick works out anew, and no decision needs from an earlier one."""

    @property
    def holds_station(self) -> bool:
        return self.holds in (Holds.STATION, Holds.WORKING_STATION)

    def is_blank(self, values: NDArray[Any]) -> bool:
        return not self.initial and bool(
            (np.isnan(values) if self.blank is np.nan else values == self.blank).all()
        )

    def for_new_rows(self, settings: Settings, keys: Keys) -> NDArray[Any]:
        if self.initial:
            return np.asarray(self.initial(settings, keys))
        return np.full(len(keys), self.blank, object if isinstance(self.blank, str) else None)


def _column(blank: Any = None, holds: Holds = Holds.VALUE, **options: Any) -> Any:
    """Typed as Any, since each instance replaces the declaration with an array."""
    return Column(blank, holds, **options)


def _initial_cpu(settings: Settings, keys: Keys) -> Floats:
    return np.full(len(keys), float(settings.services.initial_cpu))


def _initial_mips(settings: Settings, keys: Keys) -> Floats:
    return draws.choose(settings.services.mips, keys, draws.salt(settings.seed, "service size"))


def _initial_memory_gb(settings: Settings, keys: Keys) -> Floats:
    return np.full(len(keys), float(settings.services.memory_gb))


class UserColumns:
    id: Texts
    key: Keys
    """A hash of the id, which seeds the user's draws."""

    # These come from positions.
    position_time: Floats = _column(NEVER, Holds.DEVICE_TIME)
    lat: Floats = _column(np.nan, dated_by="position_time")
    lon: Floats = _column(np.nan, dated_by="position_time")
    reported_station: Ints = _column(NONE, Holds.WORKING_STATION, dated_by="position_time")
    """The serving station, if the position named one."""
    heard_time: Floats = _column(NEVER, dated_by="position_time", defaults_to="position_time")
    """Presence runs from here: the newest fix's time or, on a live feed, its arrival if that is later."""
    older_fixes: Ints = _column(0, dated_by="position_time")
    """How many fixes in a row were older than the one that stands, each by about `older_fix_lag_s`."""
    older_fix_lag_s: Floats = _column(np.nan, dated_by="position_time")
    hold_left_s: Floats = _column(np.nan, dated_by="position_time")
    """How much longer its release waits. NaN unless the user fell silent along with most others."""

    # These come from utilization reports.
    cpu: Floats = _column(initial=_initial_cpu, dated_by="cpu_time")
    cpu_time: Floats = _column(NEVER, Holds.DEVICE_TIME)
    mips: Floats = _column(initial=_initial_mips, dated_by="mips_time")
    mips_time: Floats = _column(NEVER, Holds.DEVICE_TIME)
    memory_gb: Floats = _column(initial=_initial_memory_gb, dated_by="memory_gb_time")
    memory_gb_time: Floats = _column(NEVER, Holds.DEVICE_TIME)

    # These are the service's needs.
    max_delay_ms: Floats = _column(np.nan, dated_by="max_delay_ms_time")
    """NaN unless the service has a limit of its own."""
    max_delay_ms_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    priority: Floats = _column(0.0, dated_by="priority_time")
    priority_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    pinned: Mask = _column(False, dated_by="pinned_time")
    pinned_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    zones: Texts = _column("", dated_by="zones_time")
    """The text that was given, and empty for anywhere."""
    zones_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    session: Mask = _column(False, dated_by="session_time")
    """Whether a session is open."""
    session_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    state_gb: Floats = _column(np.nan, dated_by="state_gb_time")
    """NaN unless it was given. A move then copies the service's memory."""
    state_gb_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    device_mips: Floats = _column(0.0, dated_by="device_mips_time")
    """0 unless the service can run on its user's device. It does so whenever it has no host."""
    device_mips_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    closed_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    """When a session was last closed."""
    needs_lost_time: Floats = _column(NEVER)
    """When `pdma recover` found no needs for the service, unless some have come since."""

    # These come from the orchestrator's reports of where the service runs.
    report_server: Ints = _column(NONE, Holds.STATION, dated_by="report_time")
    report_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    is_report_waiting: Mask = _column(False, dated_by="report_time")
    """Whether the newest report has yet to be adopted or ignored."""
    first_report_time: Floats = _column(NEVER)
    """When we learned of the service, if a report is how we did."""
    told_time: Floats = _column(NEVER, Holds.EVENT_TIME)
    """The tick that saw its last event of a kind that `keeps_user`. Infinite until that tick."""

    # These say where the user and the service are.
    present: Mask = _column(False)
    station: Ints = _column(NONE, Holds.WORKING_STATION)
    station_m: Floats = _column(0.0, is_stored=False)
    """The distance from the user to that station."""
    is_misplaced: Mask = _column(False, is_stored=False)
    """Whether the position's coordinates were too far from its station to be believed."""
    host: Ints = _column(NONE, Holds.STATION)
    """The server on which the service runs."""
    host_time: Floats = _column(NEVER, defaults_to="command_time")
    """The tick at which `host` last changed. Infinite until that tick has ended."""
    target: Ints = _column(NONE, Holds.STATION)
    """The server to which it is in flight."""
    arrival_time: Floats = _column(NEVER)
    """When that move ends, unless an ack is to say so."""
    return_time: Floats = _column(NEVER)
    """When it last left a cloud."""
    cloud_rest_s: Floats = _column(0.0)
    """How long it stays after its move to a cloud. This grows each time that a return has not lasted."""
    just_moved: Mask = _column(False)
    moved_tick: Floats = _column(NEVER, Holds.TICK_NUMBER)
    """The number of the tick in which its last migration took effect."""
    reserved_on: Ints = _column(NONE, Holds.STATION, stored_as="kept_room")
    """The server on which a preemption is making room for it."""
    reservation_ticks: Ints = _column(0, stored_as="kept_room_ticks")
    """How many more ticks that reservation may last."""
    granted_server: Ints = _column(NONE, Holds.STATION, is_stored=False)
    """The server on which the exchange keeps room for it during this tick."""
    refusals: Ints = _column(0)
    """For how many ticks in a row no region has had room for it. It stops counting after a few."""
    kept_on: Ints = _column(NONE, Holds.STATION)
    kept_until: Floats = _column(NEVER)
    """Where an operator's move keeps it, and for how long."""
    manual_time: Floats = _column(NEVER)
    """The time on the last such move that took effect."""

    # These are used only while delays are measured.
    spot_lat: Floats = _column(np.nan)
    spot_lon: Floats = _column(np.nan)
    spot_time: Floats = _column(NEVER)
    """Where the user is, without the jitter of its GPS, and the tick that first saw it there."""
    spot_moves: Floats = _column(0.0)
    """How often its service has moved since then, or since its delay last jumped. This fades."""
    slowed_time: Floats = _column(NEVER)
    """When its delay jumped up, if that was since its service last moved."""
    modem_ms: Floats = _column(0.0)
    """What the device adds to each of its round trips, beyond what a usual one does."""
    modem_weight: Floats = _column(0.0)
    modem_run: Floats = _column(0.0)
    """How many ticks in a row have spoken for a slower modem, or, below 0, for a faster one."""
    trial_server: Ints = _column(NONE, Holds.STATION)
    """A site that the user is to try out, or is trying out."""
    trial_ms: Floats = _column(np.nan)
    before_trial_ms: Floats = _column(np.nan)
    """The delay that is hoped for there, and the one that it had before."""
    trial_ticks: Ints = _column(0)
    trial_time: Floats = _column(NEVER)
    """When it was last on a trial."""

    # These describe its last command.
    command_time: Floats = _column(NEVER)
    command_end_time: Floats = _column(NEVER, defaults_to="command_time")
    command_source: Ints = _column(NONE, Holds.STATION)
    command_target: Ints = _column(NONE, Holds.STATION)
    command_reason: Texts = _column("")
    command_gb: Floats = _column(0.0)
    command_s: Floats = _column(0.0)
    """The state that it copies, and how long that is expected to take."""
    unreported_release_time: Floats = _column(NEVER)
    """When it was last released, until a report or an ack shows that this was carried out."""

    # These are the last tick's outcome.
    held_by: Texts = _column("")
    """The rule that kept the service from moving."""
    policy_reason: Texts = _column("", is_stored=False)
    """Why the policy left it where it is, if the policy said."""
    to_beat_ms: Floats = _column(np.nan, is_stored=False)
    """In a cloud or on its device, the backhaul delay below which a server would have been faster."""
    radio_ms: Floats = _column(np.nan)
    backhaul_ms: Floats = _column(np.nan)
    computation_ms: Floats = _column(np.nan)
    migration_ms: Floats = _column(np.nan)
    delay_source: Ints = _column(0)
    """While delays are measured: what `backhaul_ms` rests on, as a place in `sources.SOURCES`."""
    delay_samples: Ints = _column(0)
    delay_sample_time: Floats = _column(NEVER)
    """How many samples that source has, and when the newest was taken."""


def _declared() -> dict[str, Column]:
    """A time dates itself, along with the columns that name it."""
    columns = {name: column for name, column in vars(UserColumns).items() if isinstance(column, Column)}
    times = (Holds.EVENT_TIME, Holds.DEVICE_TIME)
    return {name: replace(c, dated_by=name) if c.holds in times else c for name, c in columns.items()}


COLUMNS = _declared()
"""All but `id` and `key`."""
