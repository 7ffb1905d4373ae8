"""What commands change in the state. A tick that only advises puts it back."""

from pdma_stream.scheduler.state.state import State


class Picture:
    def __init__(self, state: State) -> None:
        users, power = state.users, state.power
        changed = {users: ("host", "kept_room"), power: ("stopped", "switched_time", "closed")}
        self._columns = [
            (part, name, getattr(part, name).copy()) for part in changed for name in changed[part]
        ]

    def restore(self) -> None:
        for part, name, column in self._columns:
            setattr(part, name, column)
