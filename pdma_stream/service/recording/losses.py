"""Says what a recording lacks, and what that means for a run over it."""

from collections.abc import Iterator, Mapping

from pdma_stream.notation import counted, utc
from pdma_stream.service.recording.snapshot import Losses
from pdma_stream.wire.topics import Topics

_CONSEQUENCES = {
    "positions": "users count as absent until their next position",
    "utilization": "a service has a drawn size and the default load until its next report",
    "links": "a link is missing until it is sent again, and while there is none, all are made up",
    "servers": "a server counts as up and free of other workloads until its next report",
    "acks": "the moves that they answered count as not made",
    "placements": "a service runs nowhere until its next report or move",
    "services": "a service has no needs until they are sent again",
    "latencies": "the estimate of delays has less to learn from and to be checked by",
    "controls": "a freeze or a hold that they began is missing",
    "commands": "a service that they placed is missing, unless a later command or report names it",
    "ticks": "acks.enabled decides whether their moves awaited an ack",
}


def described(losses: Mapping[str, Losses], topics: Topics) -> Iterator[str]:
    """A sentence for each loss. Topics that do not exist are no loss."""
    for name, loss in losses.items():
        topic, consequence = topics[name], _CONSEQUENCES.get(name, "the recording lacks their events")
        if loss.is_denied:
            yield f"{topic} is skipped, for lack of the right Read; without its messages, {consequence}"
            continue
        if loss.expired:
            which = "" if loss.whole_from is None else f", sent before {utc(loss.whole_from)},"
            expired = f"{counted(loss.expired, 'message')} of {topic}{which}"
            yield f"{expired} had expired; without them, {consequence}"
        if loss.withheld:
            yield f"an open transaction holds back the last {counted(loss.withheld, 'message')} of {topic}"
