"""Utilization of ids about which nothing else is known. It takes 24 to 56 bytes an id."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.newest import newest_events
from pdma_stream.arrays import Ints, Keys, Mask
from pdma_stream.events import Utilization
from pdma_stream.model import draws
from pdma_stream.scheduler.state.columns import NEVER

MOST_IDS = 1_200_000
"""The most ids that are kept, in all regions together."""
_FIELDS = ("cpu", "mips", "memory_gb")

Columns = Mapping[str, NDArray[Any]]


def note_reports(columns: Columns, rows: Ints, reports: Utilization) -> None:
    """Write each field's newest value, and its time, into the row of its report."""
    for name in _FIELDS:
        if len(given := np.flatnonzero(reports.given(name))):
            newest = given[newest_events(rows[given], reports.time[given], columns[f"{name}_time"])]
            columns[name][rows[newest]] = getattr(reports, name)[newest]


class EarlyReports:
    """Only the ids' 64-bit keys are kept, in order. A user's new row takes over what stands for its key."""

    _keys: Keys
    _columns: dict[str, NDArray[Any]]
    """Only of the fields that some report gave. A value counts if its time is not NEVER."""

    def __init__(self, regions: int = 1) -> None:
        self._most = MOST_IDS // regions
        self.restore({})

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, reports: Utilization) -> None:
        keys = draws.keys_of(reports.user)
        new = np.unique(keys[~self._find(keys)[1]])
        at = np.searchsorted(self._keys, new)
        self._keys = np.insert(self._keys, at, new)
        for name, column in self._columns.items():
            self._columns[name] = np.insert(column, at, NEVER)
        for name in _FIELDS:
            if name not in self._columns and reports.given(name).any():
                self._columns |= {each: np.full(len(self), NEVER) for each in (name, f"{name}_time")}
        note_reports(self._columns, np.searchsorted(self._keys, keys), reports)
        if len(self) > self._most:
            self._drop_the_middle()

    def _drop_the_middle(self) -> None:
        """A flood then displaces neither what came before it, nor a report just before a position."""
        by_time, half = np.argsort(self._columns["cpu_time"], kind="stable"), self._most // 2
        self._drop(by_time[half : len(self) - half])

    def move_into(self, new_rows: Columns) -> None:
        at, is_found = self._find(new_rows["key"])
        if not is_found.any():
            return
        for name in self._columns.keys() & _FIELDS:
            rows = np.flatnonzero(is_found)
            rows = rows[self._columns[f"{name}_time"][at[rows]] > NEVER]
            for column in (name, f"{name}_time"):
                new_rows[column][rows] = self._columns[column][at[rows]]
        self._drop(at[is_found])

    def forget(self, before: float) -> None:
        if len(self) and (is_old := self._columns["cpu_time"] < before).any():
            self._drop(np.flatnonzero(is_old))

    def drop(self, keys: Keys) -> None:
        at, is_found = self._find(keys)
        self._drop(at[is_found])

    def save(self) -> dict[str, NDArray[Any]]:
        return {"key": self._keys} | self._columns

    def restore(self, saved: Columns) -> None:
        self._keys = saved.get("key", np.empty(0, np.uint64))
        self._columns = {name: column.copy() for name, column in saved.items() if name != "key"}

    def _find(self, keys: Keys) -> tuple[Ints, Mask]:
        """Where each key would stand, and whether it does."""
        at = np.searchsorted(self._keys, keys)
        is_found = at < len(self)
        is_found[is_found] = self._keys[at[is_found]] == keys[is_found]
        return at, is_found

    def _drop(self, rows: Ints) -> None:
        self._keys = np.delete(self._keys, rows)
        for name, column in self._columns.items():
            self._columns[name] = np.delete(column, rows)
