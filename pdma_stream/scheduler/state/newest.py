"""The rule for every input: the newest event stands, and of two with one time, the later in the input."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.events import Acks, Events, Links, ServerStates, Services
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
    if isinstance(events, Acks):
        return events
    if isinstance(events, Links):
        names = [frozenset(ends) for ends in zip(events.a.tolist(), events.b.tolist(), strict=True)]
    else:
        names = (events.server if isinstance(events, ServerStates) else events.user).tolist()
    numbers: dict[object, int] = {}
    subjects = np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64)
    # A field stands until changed, so an older event may hold its newest value.
    contests = [np.arange(len(events)), *(np.flatnonzero(events.given(name)) for name in events.optional)]
    if isinstance(events, Services):
        contests.append(np.flatnonzero(events.session == "closed"))
    stands = np.zeros(len(events), bool)
    for rows in contests:
        stands[rows[newest_events(subjects[rows], events.time[rows], np.full(len(numbers), -np.inf))]] = True
    return events[stands]
