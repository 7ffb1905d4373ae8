"""Counts the services that a policy relocates without a move."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pdma_stream.model.results import TickResult
from pdma_stream.study.what_if.recording import Recording


class Relocated(NamedTuple):
    """Services that a policy placed while, as run, they were running on another server."""

    restarted: int = 0
    """It had released these, as it does a silent user's."""
    new: int = 0


class Restarts:
    def __init__(self) -> None:
        self._placed: list[tuple[float, str, str, bool]] = []
        self._released: set[str] = set()

    def watch(self, ticks: Iterable[TickResult]) -> Iterator[TickResult]:
        for tick in ticks:
            for command in tick.commands:
                user = command.user or ""
                if command.action == "release":
                    self._released.add(user)
                elif command.action == "place":
                    self._placed.append((command.time, user, command.target or "", user in self._released))
            yield tick

    def count(self, recording: Recording) -> Relocated:
        if not self._placed:
            return Relocated()
        times, users, targets, were_released = zip(*self._placed, strict=True)
        hosts = recording.hosts_at(np.nextafter(np.array(times, float), 0), np.array(users, object))
        is_elsewhere = (hosts != "") & (hosts != np.array(targets, object))
        restarted = int((is_elsewhere & np.array(were_released)).sum())
        return Relocated(restarted, int(is_elsewhere.sum()) - restarted)
