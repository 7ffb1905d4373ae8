"""Notices that a whole site has become slower or faster, which all that was learned of it must follow."""

from typing import NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.measured.groups import Groups

LEAST_WITNESSES = 3
"""The median of so many is safe from one that is wrong."""
_LEAST_SHIFT_MS = 10.0
_STANDARD_ERRORS = 3
_ERROR_OF_A_MEDIAN = 1.25 * 1.48  # In median absolute deviations, times the root of the count.


class Shifts(NamedTuple):
    """By site."""

    ms: Floats
    """The sum of all its steps so far."""
    pending_ms: Floats
    """A step that one tick has shown, and the next has yet to confirm."""

    @classmethod
    def none(cls, sites: int) -> Self:
        return cls(*np.zeros((2, sites)))

    def renumbered(self, moved_to: Ints, sites: int) -> Self:
        shifts, kept = self.none(sites), moved_to != NONE
        for new, old in zip(shifts, self, strict=True):
            new[moved_to[kept]] = old[kept]
        return shifts

    def after(self, sites: Ints, surprises_ms: Floats, otherwise_ms: Floats | None = None) -> Self:
        """Given by how much each sample exceeded its estimate. A site with too few takes `otherwise_ms`."""
        groups = Groups(sites, surprises_ms)
        medians = groups.medians
        errors = _ERROR_OF_A_MEDIAN * groups.deviations / np.sqrt(groups.sizes)
        seen_ms = np.where(abs(medians) > np.maximum(_LEAST_SHIFT_MS, _STANDARD_ERRORS * errors), medians, 0)
        is_judged = groups.sizes >= LEAST_WITNESSES
        judged, seen_ms = groups.keys[is_judged], seen_ms[is_judged]

        steps_ms = np.zeros(len(self.ms)) if otherwise_ms is None else otherwise_ms.copy()
        pending_ms = np.where(steps_ms == 0, self.pending_ms, 0)
        before_ms = self.pending_ms[judged]
        is_confirmed = (seen_ms * before_ms > 0) & (abs(seen_ms - before_ms) < abs(seen_ms + before_ms) / 2)
        steps_ms[judged] = np.where(is_confirmed, (seen_ms + before_ms) / 2, 0)
        pending_ms[judged] = np.where(is_confirmed, 0, seen_ms)
        return type(self)(self.ms + steps_ms, pending_ms)
