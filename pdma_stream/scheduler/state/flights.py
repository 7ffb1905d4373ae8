"""Moves that the orchestrator has not answered.

A flight is *open* until its answer or its timeout, and holds room on its target. After a timeout it is *in
doubt*: it may have been carried out, with only the answer lost, so its target still keeps the memory. The
doubt ends with its own answer, with a placement that names its target or nowhere, or with `completed` for a
later move, since one user's commands are carried out in order.
"""

from dataclasses import dataclass, field

from pdma_stream.arrays import NONE, Mask
from pdma_stream.events import Acks
from pdma_stream.scheduler.state.users import Users
from pdma_stream.settings.decisions import Acknowledgements


@dataclass
class Flight:
    id: str
    user: str
    target: int
    reason: str
    tick_number: int
    open: bool = True
    time: float | None = None
    """When it was commanded. This and `estimate_s` are kept only for a move that copies state."""
    estimate_s: float = 0.0


@dataclass
class Durations:
    """Sums over the completed moves."""

    count: int = 0
    real_s: float = 0.0
    estimated_s: float = 0.0
    outlasting: int = 0
    """Those that took longer than the timeout."""

    def add(self, real_s: float, estimated_s: float, timeout_s: float) -> None:
        self.count, self.outlasting = self.count + 1, self.outlasting + (real_s > timeout_s)
        self.real_s, self.estimated_s = self.real_s + real_s, self.estimated_s + estimated_s


@dataclass
class Flights:
    settings: Acknowledgements
    users: Users
    by_id: dict[str, Flight] = field(default_factory=dict)
    by_user: dict[str, list[Flight]] = field(default_factory=dict)
    avoid_until: dict[tuple[str, int], int] = field(default_factory=dict)
    """For a user and a server, the number of the tick from which the server may be tried again."""
    failed: int = 0
    durations: Durations = field(default_factory=Durations)
    """Both are since the last tick."""

    def add(self, flight: Flight) -> None:
        self.by_id[flight.id] = flight
        self.by_user.setdefault(flight.user, []).append(flight)
        if flight.open:
            self.users.target[self.users.row_of[flight.user]] = flight.target

    def acknowledge(self, acks: Acks, tick_number: int, timeout_s: float) -> None:
        users = self.users
        for command_id, status, time in zip(
            acks.id.tolist(), acks.status.tolist(), acks.time.tolist(), strict=True
        ):
            flight = self.by_id.get(command_id)
            if flight is None:
                continue
            row = users.row_of[flight.user]
            if time > users.command_end_time[row]:
                users.command_end_time[row] = time
            if status == "completed":
                is_adopted = not users.is_report_waiting[row] and users.report_server[row] == users.host[row]
                if not (is_adopted and users.report_time[row] > time):  # Or we know of a later move already.
                    users.arrive(row, flight.target, tick_number)
                if flight.time is not None and time >= flight.time:
                    self.durations.add(time - flight.time, flight.estimate_s, timeout_s)
                self._drop_up_to(flight)
            else:
                self.failed += 1
                self.avoid_until[flight.user, flight.target] = tick_number + self.settings.avoid_ticks
                self._drop([flight])

    def end_doubt(self, user: str, reported: int, tick_number: int) -> None:
        """A report of any other server may be from before a slow move."""
        if reported == NONE:
            self.forget(user)
        elif named := [flight for flight in self.by_user[user] if flight.target == reported]:
            self.users.arrive(self.users.row_of[user], reported, tick_number)
            self._drop_up_to(named[-1])

    def expire(self, tick_number: int, down: Mask) -> int:
        """Stop waiting for what is overdue, or bound for a server that went down. Returns how many."""
        timeout, given_up = self.settings.timeout_ticks, 0
        for flight in list(self.by_id.values()):
            age = tick_number - flight.tick_number
            if flight.open and (age >= timeout or down[flight.target]):
                self._close(flight)
                given_up += 1
            elif age > timeout + self.settings.remember_ticks and self._tells_nothing(flight):
                self._drop([flight])
        self.avoid_until = {pair: until for pair, until in self.avoid_until.items() if until > tick_number}
        return given_up

    def _tells_nothing(self, flight: Flight) -> bool:
        """Whether we would know without this flight that the service may be on its target."""
        return flight.target == self.users.host[self.users.row_of[flight.user]] or any(
            other.target == flight.target and not other.open and other.tick_number > flight.tick_number
            for other in self.by_user[flight.user]
        )

    def doubtful_places(self) -> list[tuple[int, int]]:
        """Each row and server where a service may be running, besides its host and its open target."""
        users = self.users
        places = {(users.row_of[f.user], f.target) for f in self.by_id.values() if not f.open}
        return sorted((row, at) for row, at in places if at not in (users.host[row], users.target[row]))

    def doubts(self) -> dict[int, Flight]:
        """By row, the last move of each service that may have left its host without our knowing."""
        rows = self.users.row_of
        return {
            rows[user]: flight
            for user, flights in self.by_user.items()
            if not flights[-1].open
            for flight in flights
            if flight.target != self.users.host[rows[user]]
        }

    def forget(self, user: str) -> None:
        self._drop(list(self.by_user.get(user, ())))

    def _close(self, flight: Flight) -> None:
        if flight.open:
            flight.open = False
            self.users.target[self.users.row_of[flight.user]] = NONE

    def _drop_up_to(self, flight: Flight) -> None:
        of_user = self.by_user[flight.user]
        self._drop(of_user[: of_user.index(flight) + 1])

    def _drop(self, flights: list[Flight]) -> None:
        for flight in flights:
            self._close(flight)
            del self.by_id[flight.id]
            self.by_user[flight.user].remove(flight)
            if not self.by_user[flight.user]:
                del self.by_user[flight.user]
