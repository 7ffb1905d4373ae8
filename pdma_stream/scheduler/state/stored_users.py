"""Users' rows as checkpoints and hand-overs hold them. All of it follows from `columns.py`."""

import numpy as np

from pdma_stream.arrays import NONE, Ints
from pdma_stream.scheduler.state.columns import COLUMNS, Holds
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import Rows
from pdma_stream.settings import Settings

_DEFAULT_SOURCES = {column.defaults_to for column in COLUMNS.values()}


def to_stored(rows: Rows) -> Rows:
    """Leave out the columns that `from_stored` gives back anyway. Most deployments leave many unused."""
    stored = {"id": rows["id"], "key": rows["key"]}
    for name, column in COLUMNS.items():
        if column.is_stored and not _is_default(name, rows):
            stored[column.stored_as or name] = rows[name]
    return stored


def _is_default(name: str, rows: Rows) -> bool:
    column = COLUMNS[name]
    if column.initial or name in _DEFAULT_SOURCES:
        return False
    if column.defaults_to:
        return bool((rows[name] == rows[column.defaults_to]).all())
    return column.is_blank(rows[name])


def from_stored(stored: Rows, settings: Settings) -> Rows:
    """Copies of all columns, with those that were left out or that an earlier format lacks."""
    rows = {"id": stored["id"].copy(), "key": stored["key"].copy()}
    for name, column in COLUMNS.items():
        source = stored.get(column.stored_as or name, stored.get(column.defaults_to or ""))
        rows[name] = column.for_new_rows(settings, rows["key"]) if source is None else source.copy()
    return rows


def renumbered(rows: Rows, moved_to: Ints, network: Network) -> Rows:
    """For a network with other stations. `moved_to` has each old station's new index, and NONE at its end."""
    changed = {name: moved_to[rows[name]] for name, column in COLUMNS.items() if column.holds_station}
    for name, stations in changed.items():
        if COLUMNS[name].holds is Holds.WORKING_STATION:
            stations[~network.takes_users[stations]] = NONE
    return rows | changed


def to_handed_over(state: State, selected: list[int]) -> Rows:
    """The other region may number its stations and its ticks differently."""
    if not selected:
        return {}
    rows, network = state.users.rows(selected), state.network
    handed = to_stored(rows)
    for name, column in COLUMNS.items():
        stored_as = column.stored_as or name
        if column.holds_station and stored_as in handed:
            handed[stored_as] = np.where(rows[name] == NONE, "", network.stations.id[rows[name]])
        elif column.holds is Holds.TICK_NUMBER:
            handed[stored_as] = rows[name] - state.tick_number
    return handed


def from_handed_over(state: State, handed: Rows) -> Rows:
    rows, network = from_stored(handed, state.settings), state.network
    for name, column in COLUMNS.items():
        if column.holds_station and (column.stored_as or name) in handed:
            rows[name] = network.renumbering(rows[name])[:-1]
        elif column.holds is Holds.TICK_NUMBER:
            rows[name] = rows[name] + state.tick_number
    return rows
