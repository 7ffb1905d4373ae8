"""The rule for every input: the newest event stands, and of two with one time, the later in the input."""

import numpy as np

from pdma_stream.arrays import Floats, Ints


def newest_events(subjects: Ints, times: Floats, standing_times: Floats) -> Ints:
    """The events that replace what stands for their subject, one each. Updates `standing_times`."""
    order = np.lexsort((times, subjects))
    is_last = np.ones(len(order), bool)
    is_last[:-1] = subjects[order[1:]] != subjects[order[:-1]]
    newest = order[is_last]
    newest = newest[times[newest] >= standing_times[subjects[newest]]]
    standing_times[subjects[newest]] = times[newest]
    return newest
