"""Keeps the number of known users within its limit."""

from collections.abc import Iterable


class Admission:
    def __init__(self, limit: int, known: Iterable[str] = ()) -> None:
        self._limit = limit
        self.known = set(known)

    @property
    def is_full(self) -> bool:
        return len(self.known) >= self._limit

    def refused(self, users: list[str]) -> list[int]:
        """Admits new users in order while there is room, and returns the places of the others."""
        if self.known.issuperset(users):
            return []
        refused = []
        for place, user in enumerate(users):
            if len(self.known) < self._limit:
                self.known.add(user)
            elif user not in self.known:
                refused.append(place)
        return refused
