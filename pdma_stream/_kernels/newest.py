"""The rule for every input: the newest event stands, and of two with one time, the later in the input."""

import numpy as np

from pdma_stream._kernels.compiler import kernel
from pdma_stream.arrays import NONE, Floats, Ints


def newest_events(subjects: Ints, times: Floats, standing_times: Floats) -> Ints:
    """The events that replace what stands for their subject, one each. Updates `standing_times`."""
    newest = np.full(len(standing_times), NONE)
    # Events may be read-only views of a record's bytes, for which numba would compile a second time.
    _note_newest(np.array(subjects, np.int64), np.array(times, float), standing_times, newest)
    return np.asarray(newest[newest != NONE])


@kernel
def _note_newest(subjects: Ints, times: Floats, standing_times: Floats, out_newest: Ints) -> None:
    for event in range(len(subjects)):
        if times[event] >= standing_times[subjects[event]]:
            standing_times[subjects[event]], out_newest[subjects[event]] = times[event], event
