"""The rule for every input: the newest event stands, and of two with one time, the later in the input."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.events import Events, Lasts
from pdma_stream.model.compiled import compiled_in_place


def newest_events(subjects: Ints, times: Floats, standing_times: Floats) -> Ints:
    """The events that replace what stands for their subject, one each. Updates `standing_times`."""
    newest = np.full(len(standing_times), NONE)
    _note_newest(subjects, times, standing_times, newest)
    return np.asarray(newest[newest != NONE])


@compiled_in_place
def _note_newest(subjects: Ints, times: Floats, standing_times: Floats, newest: Ints) -> None:
    for event in range(len(subjects)):
        if times[event] >= standing_times[subjects[event]]:
            standing_times[subjects[event]], newest[subjects[event]] = times[event], event


def without_superseded(events: Events) -> Events:
    """Only those that would stand once all are applied, in their order."""
    if events.lasts is not Lasts.UNTIL_REPLACED:
        return events
    numbers: dict[object, int] = {}
    subjects = np.array([numbers.setdefault(name, len(numbers)) for name in events.subjects()], np.int64)
    stands = np.zeros(len(events), bool)
    for rows in map(np.flatnonzero, events.superseding_sets()):
        stands[rows[newest_events(subjects[rows], events.time[rows], np.full(len(numbers), -np.inf))]] = True
    return events[stands]
