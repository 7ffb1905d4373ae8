"""Counts the services that a policy relocates without a move."""

from collections.abc import Iterable, Iterator

import numpy as np

from pdma_stream.model.results import Command, TickResult
from pdma_stream.study.what_if.recording import Recording


class Restarts:
    """A policy releases a silent user's service, and places it anew. The real one may have run on."""

    def __init__(self) -> None:
        self._placed: list[tuple[float, str, str]] = []

    def watch(self, ticks: Iterable[TickResult]) -> Iterator[TickResult]:
        for tick in ticks:
            self._placed += map(_place, (each for each in tick.commands if each.action == "place"))
            yield tick

    def count(self, recording: Recording) -> int:
        """The services that were placed while, as run, they were running on another server."""
        if not self._placed:
            return 0
        times, users, targets = zip(*self._placed, strict=True)
        hosts = recording.hosts_at(np.nextafter(times, 0), np.array(users, object))
        return int(((hosts != "") & (hosts != np.array(targets, object))).sum())


def _place(command: Command) -> tuple[float, str, str]:
    return float(command.time), command.user or "", command.target or ""
