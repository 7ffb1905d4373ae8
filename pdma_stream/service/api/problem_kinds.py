"""Every kind of problem: how grave it is, its alert, and what the person on call should do next."""

from typing import NamedTuple

CRITICAL, WARNING, NOTICE = SEVERITIES = ("critical", "warning", "notice")
_OTHER = "PdmaOtherProblem"


class Kind(NamedTuple):
    severity: str
    alert: str
    next_step: str


OF_A_WORKER = {
    "kafka_refuses": Kind(
        CRITICAL, _OTHER, "Do what the sentence says; `pdma serve --check` lists what is missing"
    ),
    "worker_waits": Kind(
        WARNING, _OTHER, "Stop the old workers to finish the change, or this one to drop it"
    ),
    "unreported": Kind(WARNING, _OTHER, "Let the workers write the topic of rejections"),
}
OF_A_REGION = {
    "stalled": Kind(CRITICAL, "PdmaClockStalled", "Look at the feed, the broker and the workers' logs"),
    "clock_behind": Kind(
        CRITICAL, "PdmaClockLag", "Look at the input's lag; if it grows, add regions and workers"
    ),
    "clock_ahead": Kind(
        CRITICAL, _OTHER, "Set the workers' clocks right; ticks go on once that time has come"
    ),
    "positions_silent": Kind(CRITICAL, "PdmaPositionsSilent", "Mend the feed; nobody is released meanwhile"),
    "unserved": Kind(
        CRITICAL,
        "PdmaUnservedUsers",
        "Look for servers that are down or full; `pdma explain USER` shows one case",
    ),
    "failover_waits": Kind(
        CRITICAL,
        "PdmaFailoverWaits",
        "If the servers run, mend the monitor and report them up; if not, raise servers.max_down_share",
    ),
    "few_unserved": Kind(WARNING, "PdmaFewUsersUnserved", "`pdma explain USER` says what such a user lacks"),
    "servers_down": Kind(WARNING, "PdmaServersDown", "Mend them and report them up, or retire them"),
    "frozen": Kind(WARNING, "PdmaFrozen", "Ask who set it; `pdma resume` ends it"),
    "moves_unanswered": Kind(
        WARNING, "PdmaMovesUnanswered", "See that the orchestrator runs, and sends acks"
    ),
    "moves_failing": Kind(
        WARNING,
        "PdmaMovesFailing",
        "Read the orchestrator's log, and drain a server that causes most failures",
    ),
    "overload": Kind(
        WARNING, "PdmaLastingOverload", "Mend moves that are held or fail; otherwise add capacity"
    ),
    "lateness": Kind(
        WARNING,
        "PdmaLateUsers",
        "Loosen the limits, add capacity or mend links; `pdma explain USER` says which",
    ),
    "drain_stuck": Kind(
        WARNING, "PdmaDrainStuck", "Remove the cause, or end the drain with `pdma undrain SERVER`"
    ),
    "drain_pinned": Kind(WARNING, "PdmaDrainBlocked", "Unpin them, or wait for their users to leave"),
    "releases_held": Kind(WARNING, "PdmaReleasesHeld", "Look for a gateway or a producer that has failed"),
    "stale": Kind(
        WARNING, "PdmaMeasurementsStale", "Mend the prober or the gateway, or raise network.max_age_s"
    ),
    "rejected": Kind(WARNING, "PdmaInputRejected", "Read the causes on that topic, and mend the producer"),
    "open_transaction": Kind(WARNING, _OTHER, "End it, or lower its producer's transaction.timeout.ms"),
    "awaiting_marks": Kind(
        WARNING, _OTHER, "Send the placements and the needs, and then a mark on each partition"
    ),
    "replaying_the_past": Kind(WARNING, _OTHER, "Stop that producer, or give it a new --prefix"),
    "outside_zones": Kind(WARNING, _OTHER, "Make room in their zones, or unpin them"),
    "needs_lost": Kind(WARNING, _OTHER, "Send their needs again, and then a mark"),
    "misplaced": Kind(WARNING, _OTHER, "Check the feed's coordinates, and those in the stations file"),
    "slow_moves": Kind(WARNING, _OTHER, "Raise acks.timeout_ticks"),
    "shadow": Kind(
        NOTICE, "PdmaShadowMode", "To go live, replace the workers with ones that lack shadow=true"
    ),
    "links_made_up": Kind(NOTICE, "PdmaLinksMadeUp", "Give --links, or send links to their topic"),
}
KINDS = {
    "no_answer": Kind(CRITICAL, "PdmaRegionWithoutOwner", "If this lasts, read the workers' last log lines"),
    **OF_A_WORKER,
    **OF_A_REGION,
    "of_earlier_release": Kind(
        WARNING, _OTHER, "Finish the upgrade; a worker of an earlier release says no more"
    ),
}
