"""A fair sample of any number of fixes, in bounded memory."""

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.events import Positions
from pdma_stream.model import draws


class Sample:
    """Keeps the fixes with the lowest hashes, so the sample does not depend on their order in the files."""

    def __init__(self, size: int, seed: int = 0) -> None:
        self._size, self._salt = size, draws.salt(seed, "sample of fixes")
        self._parts = [np.empty((0, 3))]
        self._held, self._highest = 0, 1.0
        self.offered = 0

    def add(self, fixes: Positions) -> None:
        """Fixes without coordinates are skipped."""
        columns = np.stack([fixes.time, fixes.lat, fixes.lon])[:, fixes.given("lat")]
        time, lat, lon = columns.view(np.uint64)
        draw = draws.uniform(draws.mix(draws.mix(time) ^ lat) ^ lon, self._salt)
        self.offered += len(draw)
        if (low := draw <= self._highest).any():
            self._parts.append(np.column_stack([draw[low], columns[1, low], columns[2, low]]))
            self._held += int(low.sum())
        if self._held > 2 * self._size:
            self._thin()

    def places(self) -> tuple[Floats, Floats]:
        """Latitudes and longitudes."""
        self._thin()
        return self._parts[0][:, 1], self._parts[0][:, 2]

    def _thin(self) -> None:
        rows = np.concatenate(self._parts)
        rows = rows[np.argsort(rows[:, 0])[: self._size]]
        self._parts, self._held = [rows], len(rows)
        if len(rows) == self._size:
            self._highest = rows[-1, 0]
