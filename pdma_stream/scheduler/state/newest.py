"""Drops the events that newer ones have replaced."""

import numpy as np

from pdma_stream._kernels.newest import newest_events
from pdma_stream.events import Events, Lasts


def without_superseded(events: Events) -> Events:
    """Only those that would stand once all are applied, in their order."""
    if events.lasts is not Lasts.UNTIL_REPLACED:
        return events
    subjects = events.subject_numbers()
    stands = np.zeros(len(events), bool)
    for rows in map(np.flatnonzero, events.superseding_sets()):
        stands[rows[newest_events(subjects[rows], events.time[rows], np.full(len(events), -np.inf))]] = True
    return events[stands]
