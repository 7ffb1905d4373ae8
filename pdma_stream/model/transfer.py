"""What it takes to copy a service's state to another server."""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import Floats, Mask
from pdma_stream.settings.decisions import Migration


class Transfer(NamedTuple):
    """For each of some moves."""

    copies: Mask
    """False without a source that runs. Such a move copies nothing, and takes no time."""
    gb: Floats
    seconds: Floats
    downtime_s: Floats


def transfer_of(state_gb: Floats, copies: Mask, settings: Migration) -> Transfer:
    gb = np.where(copies, state_gb, 0.0)
    # Rounded, so that a move of exactly an interval does not miss its tick by a hair.
    seconds = (copies * settings.setup_s + settings.s_per_gb * gb).round(3)
    return Transfer(copies, gb, seconds, settings.downtime_s_per_gb * gb)
