"""The rule for every input: the newest event stands, and of two with one time, the later in the input."""

import numpy as np

from pdma_stream.arrays import Floats, Ints
from pdma_stream.events import Acks, Events, Links, ServerStates, Services


def newest_events(subjects: Ints, times: Floats, standing_times: Floats) -> Ints:
    """The events that replace what stands for their subject, one each. Updates `standing_times`."""
    order = np.lexsort((times, subjects))
    is_last = np.ones(len(order), bool)
    is_last[:-1] = subjects[order[1:]] != subjects[order[:-1]]
    newest = order[is_last]
    newest = newest[times[newest] >= standing_times[subjects[newest]]]
    standing_times[subjects[newest]] = times[newest]
    return newest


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
