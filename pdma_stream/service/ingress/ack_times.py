"""An orchestrator may stamp its answers to a replay by the wall clock, which no tick has reached yet."""

from collections.abc import Sequence

import numpy as np
from aiokafka import ConsumerRecord

from pdma_stream.arrays import Ints
from pdma_stream.events import Acks

_SENT_WITHIN_S = 60


def drop_wall_clock_times(
    acks: Acks, offsets: Ints, messages: Sequence[ConsumerRecord], reached: float
) -> None:
    """Make the acks count at once that were stamped when sent, and later than the replay has `reached`.

    The state does the same for times that are far ahead. A replay of the last hour needs Kafka's own stamps.
    """
    places = np.searchsorted([message.offset for message in messages], offsets)
    sent_at = np.array([message.timestamp / 1000 for message in messages])[places]
    acks.time[(acks.time > reached) & (abs(acks.time - sent_at) < _SENT_WITHIN_S)] = np.nan
