"""Checks a choice of columns while the rows are read: in any trace, users recur and times vary."""

from collections.abc import Iterable, Sequence
from unicodedata import normalize

from pdma_stream.traces.text.cells import BulkCells
from pdma_stream.traces.text.times import rough_seconds

MANY_USERS, LONG_SPAN_S = 100, 3600
_DAY_S = 86_400
_USUAL_TICK_S = 60
_FEW_USERS = 20
_MOST_USERS = 200_000  # Bounds the memory that a column of row numbers takes.


class Repeats:
    """Whether any user comes again at another time. A row that is just repeated does not count."""

    def __init__(self) -> None:
        self._first_times: dict[str, str] = {}
        self.exist = False

    def add(self, users: Sequence[str], times: Sequence[str]) -> None:
        if not self.exist and len(self._first_times) < _MOST_USERS:
            rows = _rows_of(users, times)
            self.exist = any(user and self._first_times.setdefault(user, time) != time for user, time in rows)

    @property
    def are_lacking(self) -> bool:
        return not self.exist and len(self._first_times) > 1

    @property
    def user_count(self) -> int:
        return len(self._first_times)

    def are_plainly_lacking(self, unit: str) -> bool:
        """Whether the lack of repeats is suspect. It is not in a snapshot, or in a few hand-typed rows."""
        users = list(self._first_times)
        if self.exist or len(users) < 3 or (len(users) <= _FEW_USERS and not are_row_numbers(users)):
            return False
        cells = list(self._first_times.values())
        read = (rough_seconds(cell, unit) for cell in cells[:: len(cells) // 100 + 1])
        times = [time for time in read if time is not None]
        span_s = max(times, default=0) - min(times, default=0)
        is_warned_of_later = len(users) >= MANY_USERS and span_s > LONG_SPAN_S  # By warn_of_row_numbers.
        return span_s > _USUAL_TICK_S and not is_warned_of_later


def _rows_of(users: Sequence[str], times: Sequence[str]) -> Iterable[tuple[str, str]]:
    if isinstance(users, BulkCells) and isinstance(times, BulkCells):
        (names, of_name), (moments, of_moment) = users.distinct(), times.distinct()
        return ((names[name], moments[moment]) for name, moment in zip(of_name, of_moment, strict=True))
    return zip(users, times, strict=True)


def whole_number(cell: str) -> int | None:
    digits = cell.strip().removesuffix(".0")
    return int(digits) if digits.isdecimal() and len(digits) < 20 else None


def are_row_numbers(ids: Sequence[str]) -> bool:
    """Whole numbers that lie close together. Some rows may have been taken out."""
    numbers = {number for cell in ids if (number := whole_number(cell)) is not None}
    return 2 * len(numbers) > len(set(ids)) and max(numbers) - min(numbers) < 2 * len(numbers)


class ShortClocks:
    """Whether all clocks are of at most four digits. Then 801 may be 08:01 as well as 00:08:01."""

    def __init__(self) -> None:
        self._longest = 0

    def add(self, cells: Sequence[str]) -> None:
        if self._longest <= 4:
            wholes = (cell.strip().partition(".")[0] for cell in cells)
            self._longest = max([self._longest, *(len(whole) for whole in wholes if whole.isdigit())])

    @property
    def are_all(self) -> bool:
        return 0 < self._longest <= 4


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

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._seen: set[str] = set()
        self._by_day: dict[float, float] = {}
        self._vary = False
        self._rows = 0

    def add(self, cells: Sequence[str]) -> None:
        self._rows += len(cells)
        if self._vary:
            return
        for cell in set(cells.distinct()[0] if isinstance(cells, BulkCells) else cells) - self._seen:
            self._seen.add(cell)
            seconds = rough_seconds(cell, self._unit)
            if seconds is not None and self._by_day.setdefault(seconds // _DAY_S, seconds) != seconds:
                self._vary = True
                return

    @property
    def are_lacking(self) -> bool:
        return not self._vary and bool(self._by_day) and self._rows > 1

    def are_bare_dates(self, user_count: int) -> bool:
        """All at midnight, and yet no snapshot: there are several days, or several rows for a user."""
        at_midnight = all(seconds > 0 and seconds % _DAY_S == 0 for seconds in self._by_day.values())
        return at_midnight and (len(self._by_day) > 1 or self._rows > 2 * user_count)
