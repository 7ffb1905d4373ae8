"""What commands change in the state, so that it can be put back if they are not to count."""

from copy import deepcopy

from pdma_stream.scheduler.state.state import State

_OF_USERS = (
    "host",
    "target",
    "just_moved",
    "moved_tick",
    "kept_room",
    "first_report_time",
    "command_time",
    "command_end_time",
    "command_source",
    "command_target",
    "command_reason",
)


class Picture:
    def __init__(self, state: State) -> None:
        self._state, flights = state, state.flights
        self._users = {name: getattr(state.users, name).copy() for name in _OF_USERS}
        self._power = {
            name: getattr(state.power, name).copy() for name in ("stopped", "switched_time", "closed")
        }
        self._flights = deepcopy((flights.by_id, flights.by_user))

    def restore(self) -> None:
        vars(self._state.users).update(self._users)
        vars(self._state.power).update(self._power)
        self._state.flights.by_id, self._state.flights.by_user = self._flights
