"""A folder of PlanetLab traces: a file for each virtual machine, with a day of CPU percentages."""

import math
from pathlib import Path

import numpy as np

from pdma_stream.arrays import MAX_CPU, Floats, Ints
from pdma_stream.errors import InputError, quoted
from pdma_stream.events import Positions, Utilization
from pdma_stream.model import draws
from pdma_stream.notation import parse_number
from pdma_stream.settings import Settings
from pdma_stream.traces.text.cells import parse_column
from pdma_stream.traces.text.files import files_in, named, open_text, whole

SLOT_S = 300
SLOTS_A_DAY = 86_400 // SLOT_S
_LONGEST_FILE = 100_000  # Characters; a real one has under 1,000.


def read_planetlab(folder: Path) -> Floats:
    """A row for each file, by name, and a column for each slot of the day. 1 stands for 100%."""
    paths = files_in(folder)
    if not paths:
        raise InputError(f"{named(folder)}: the folder has no PlanetLab traces")
    return np.array([_read_trace(path) for path in paths])


def reports_for(positions: Positions, traces: Floats, settings: Settings) -> Utilization:
    """Each user's trace, repeated daily, as reports in time order for the slots that can matter."""
    users = sorted(set(positions.user.tolist()))
    index_of = {user: index for index, user in enumerate(users)}
    user_of_fix = np.fromiter(map(index_of.__getitem__, positions.user.tolist()), np.int64, len(positions))
    user, slot = _slots_while_present(user_of_fix, positions.time, settings)
    trace = draws.pick(len(traces), draws.keys_of(users), draws.salt(settings.seed, "cpu trace"))
    return Utilization(
        time=(slot * SLOT_S).astype(np.float64),
        user=np.array(users, dtype=object)[user],
        cpu=traces[trace[user], slot % SLOTS_A_DAY],
        mips=np.full(len(user), np.nan),
        memory_gb=np.full(len(user), np.nan),
    )


def _slots_while_present(user: Ints, time: Floats, settings: Settings) -> tuple[Ints, Ints]:
    """Each pair of a user and a slot that some tick sees while the user can be present.

    Presence is counted in ticks, not seconds: it lasts through a gap in the whole feed.
    """
    interval = settings.time.interval_s
    order = np.lexsort((time, user))
    user = user[order]
    ticks, first_tick = np.unique(((time[order] // interval).astype(np.int64) + 1), return_inverse=True)
    last_tick = np.minimum(first_tick + math.ceil(settings.time.presence_s / interval) - 1, len(ticks) - 1)
    slots, slot_of_tick = np.unique((ticks * interval - 1) // SLOT_S, return_inverse=True)

    # A fix adds the slots from `start` to `stop` that the user's previous fix did not reach.
    start, stop = slot_of_tick[first_tick], slot_of_tick[last_tick] + 1
    start[1:] = np.where(user[1:] == user[:-1], np.maximum(start[1:], stop[:-1]), start[1:])
    counts = stop - start
    slot = slots[np.arange(counts.sum()) + np.repeat(stop - counts.cumsum(), counts)]
    by_time = np.argsort(slot, kind="stable")
    return np.repeat(user, counts)[by_time], slot[by_time]


def _read_trace(path: Path) -> Floats:
    with open_text(path) as text:
        lines = whole(text, _LONGEST_FILE, "a PlanetLab trace").rstrip().splitlines()
    percent, faults = parse_column([line.removesuffix("%") for line in lines], parse_number, "a number")
    for row, fault in faults.items():
        raise InputError(f"{named(path, row + 1)}: a PlanetLab sample {fault}")
    # A blank line is refused too: skipping it would move every later sample by five minutes.
    for row in np.flatnonzero(~((percent >= 0) & (percent <= 100 * MAX_CPU))).tolist():
        cause = f"a PlanetLab sample must be from 0 to {100 * MAX_CPU:.0f} percent, not {quoted(lines[row])}"
        raise InputError(f"{named(path, row + 1)}: {cause}")
    if len(lines) != SLOTS_A_DAY:
        cause = f"a PlanetLab trace has {SLOTS_A_DAY} samples, one every 5 minutes, not {len(lines)}"
        raise InputError(f"{named(path, min(len(lines), SLOTS_A_DAY) + 1)}: {cause}")
    return percent / 100
