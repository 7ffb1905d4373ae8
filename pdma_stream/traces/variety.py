"""Watches columns as they pass for what any trace has: users that return, and times that vary."""

from collections.abc import Sequence
from unicodedata import normalize

from pdma_stream.traces.cells import BulkCells
from pdma_stream.traces.times import rough_seconds

_DAY_S = 86_400
_MOST_USERS = 200_000  # Bounds the memory that a column of row numbers takes.


class Repeats:
    """Whether any user comes again at another time. A row that is just repeated does not count."""

    def __init__(self) -> None:
        self._first_times: dict[str, str] = {}
        self.exist = False

    def add(self, users: Sequence[str], times: Sequence[str]) -> None:
        if not self.exist and len(self._first_times) < _MOST_USERS:
            rows = zip(users, times, strict=True)
            self.exist = any(user and self._first_times.setdefault(user, time) != time for user, time in rows)

    @property
    def are_lacking(self) -> bool:
        return not self.exist and len(self._first_times) > 1


class Lookalikes:
    """Ids match exactly, so `bob` and `BOB`, or `7` and `7.0`, split what may be one user."""

    def __init__(self) -> None:
        self._users: set[str] = set()

    def add(self, users: Sequence[str]) -> None:
        if len(self._users) < _MOST_USERS:
            self._users.update(users.distinct()[0] if isinstance(users, BulkCells) else users)

    def first_pair(self) -> tuple[str, str] | None:
        seen: dict[str, str] = {}
        for user in sorted({user.strip() for user in self._users}):
            look = normalize("NFKC", user).casefold().removesuffix(".0").removesuffix(".")
            if look and seen.setdefault(look, user) != user:
                return seen[look], user
        return None


class TimesOfDay:
    """Whether any day has two different times."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._by_day: dict[float, float] = {}
        self._vary = False
        self._rows = 0

    def add(self, cells: Sequence[str]) -> None:
        self._rows += len(cells)
        for cell in () if self._vary else set(cells) - self._seen:
            self._seen.add(cell)
            seconds = rough_seconds(cell)
            if seconds is not None and self._by_day.setdefault(seconds // _DAY_S, seconds) != seconds:
                self._vary = True
                return

    @property
    def are_lacking(self) -> bool:
        return not self._vary and bool(self._by_day) and self._rows > 1
