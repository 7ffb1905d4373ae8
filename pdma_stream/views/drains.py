"""A drain's progress in words."""

from collections.abc import Mapping

from pdma_stream.notation import counted

_CAUSES = {
    "pinned": "pinned",
    "kept": "kept there by an operator's move",
    "frozen": "held by the freeze",
    "needs_lost": "held until the lost needs are sent again",
    "shadow": "only advised to leave, since `shadow` is on",
    "limit": "held by a limit of 0 (the settings `limits`)",
    "unanswered": "with a move that got no answer",
    "failed": "with a move that failed, and no other server",
    "no_room": "with no other server in reach, and in its zones, that has the memory",
}


def what_blocks(blocked: Mapping[str, int]) -> str:
    return "; ".join(
        f"{counted(count, 'service')} {_CAUSES.get(cause, cause)}" for cause, count in blocked.items()
    )


def progress(services: int, arriving: int) -> str:
    if not (services or arriving):
        return "drained: nothing runs on it, or is on its way there"
    return f"draining: {counted(services, 'service')} left" + (f", {arriving:,} arriving" if arriving else "")
