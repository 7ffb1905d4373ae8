"""The map's frames, which `player.js` plays. Their size is bounded, whatever the run's length."""

from collections.abc import Iterable

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.study.report.history import Frame
from pdma_stream.views.marks import MOST_MOVES_IN_A_FRAME, NO_SERVER, Marks, codes_of, frame_of

MOST_FRAMES = 240
# Over all the frames of all the policies in a page.
MOST_LOADS = 1_500_000
MOST_MOVES = 400_000

Film = list[dict[str, object]]


def frame_times(times: Floats, marks: Marks, policies: int) -> Floats:
    """Evenly many ticks apart, and ending with the last."""
    most = max(1, min(MOST_FRAMES, MOST_LOADS // (len(marks.names) * policies)))
    step = -(-len(times) // most)
    return times[(len(times) - 1) % step :: step]


def film_of(
    frames: Iterable[Frame], marks: Marks, has_server: np.ndarray, threshold: float, frames_in_page: int
) -> Film:
    most_moves = min(MOST_MOVES_IN_A_FRAME, MOST_MOVES // frames_in_page)
    film: Film = []
    for frame in frames:
        codes = codes_of(frame.utilization, is_off=frame.off, is_empty=frame.services == 0)
        drawing = frame_of(marks, np.where(has_server, codes, NO_SERVER), frame.moves, most_moves)
        overloaded = int(np.count_nonzero(~frame.off & (frame.utilization > threshold)))
        film.append({"time": frame.time, **drawing, "overloaded": overloaded})
    return film
