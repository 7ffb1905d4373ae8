"""The orchestrator's reports of where services run. Each waits for a tick at which no move is in flight."""

from collections.abc import Set

import numpy as np

from pdma_stream.arrays import NONE, Ints
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER


def adopt_placements(state: State, awaited: Set[str] = frozenset()) -> None:
    users = state.users
    if not users.is_report_waiting.any():
        return
    due = users.is_report_waiting & (users.target == NONE) & ~state.among(awaited)
    users.is_report_waiting[due] = False
    rows = np.flatnonzero(due & (users.report_time >= users.command_end_time))
    servers = users.report_server[rows]
    _note_first_reports(state, rows[servers != NONE])
    users.first_report_time[rows[servers == NONE]] = NEVER
    for row in rows[state.among(state.flights.by_user.keys())[rows]].tolist():
        state.flights.end_doubt(users.id[row], users.report_server.item(row), state.tick_number)
    users.host[rows] = servers
    state.power.stopped[servers[servers != NONE]] = False  # It runs a service, so someone has started it.


def _note_first_reports(state: State, rows: Ints) -> None:
    users = state.users
    is_unheard_of = (users.position_time[rows] == NEVER) & (users.first_report_time[rows] == NEVER)
    first = rows[(users.host[rows] == NONE) | is_unheard_of]
    # However old its stamp, its user gets a full presence period to be heard.
    interval_began = state.closed - state.settings.time.interval_s
    users.first_report_time[first] = np.maximum(users.report_time[first], interval_began)
