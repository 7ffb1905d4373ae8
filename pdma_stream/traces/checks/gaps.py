"""Long stretches without any fix, which the scheduler takes for a feed that failed."""

import logging

import numpy as np

from pdma_stream.events import Positions
from pdma_stream.settings import Settings

log = logging.getLogger(__name__)

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def warn_of_gaps(positions: Positions, settings: Settings) -> None:
    """The fixes must be in order of time."""
    gaps_s = np.diff(positions.time)
    gaps_s = gaps_s[gaps_s > settings.time.presence_s]
    if len(gaps_s) and not settings.time.count_gaps:
        unit, unit_s = next((each for each in _UNITS if gaps_s.max() >= 2 * each[1]), _UNITS[-1])
        log.warning(
            "gaps without any fix were closed up, so users stay present through them "
            "(%d, the longest of %.0f %s); --set time.count_gaps=true lets them count",
            len(gaps_s),
            gaps_s.max() / unit_s,
            unit,
        )
