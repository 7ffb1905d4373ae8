"""Who else is in the consumer group. Workers with different configurations must never own regions at once.

Each member's client id holds its release, a digest of its configuration, and when it started.
"""

import asyncio
import logging
import re
import socket
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    GroupIdNotFound,
    IncompatibleBrokerVersion,
    KafkaError,
    for_code,
)

from pdma_stream.errors import BrokerError
from pdma_stream.service.log.packing import pack
from pdma_stream.service.log.records import digest
from pdma_stream.service.setup import Setup
from pdma_stream.service.worker.faust_internals import member_url
from pdma_stream.wire.aiokafka_internals import DescribedMember, describe_group

log = logging.getLogger(__name__)

POLL_EVERY_S = 0.5
_CLIENT_ID = re.compile(r"pdma-stream-(([0-9a-f]{16})-[0-9a-f]{16})-(\d+)")


class GroupMember(NamedTuple):
    configuration: str
    """Digests of the member's release and configuration, joined. It is empty if `release` is."""
    release: str
    """It is empty for a release that stores format 1, because its client id does not name it."""
    started_ms: float
    url: str | None


class Group:
    def __init__(self, setup: Setup, admin: AIOKafkaAdminClient, folder: Path) -> None:
        self._setup, self._admin, self._name = setup, admin, setup.topics["scheduler"]
        # Workers must agree on all that decisions depend on. Of the service's settings, that is `clock.feed`.
        settings = digest(pack([setup.configuration.digest, setup.settings.clock.feed]))
        self._configuration = f"{setup.release}-{settings}"
        self.started_ms = time.time_ns() // 10**6
        if setup.settings.kafka.takeover_after_s is not None:
            self.started_ms = _first_start(
                folder / f"pdma-{socket.gethostname()}-{settings}", self.started_ms
            )
        self.client_id = f"pdma-stream-{self._configuration}-{self.started_ms}"

    async def others(self) -> list[GroupMember]:
        """The members whose configuration is not ours."""
        return [member for member in await self._members() if member.configuration != self._configuration]

    async def until_no_others(self) -> None:
        while await self.others():
            await asyncio.sleep(POLL_EVERY_S)

    async def until_no_other_release(self) -> None:
        while any(member.release != self._setup.release for member in await self.others()):
            await asyncio.sleep(POLL_EVERY_S)

    async def must_give_way(self) -> bool:
        """Whether this worker must leave the group to workers with a newer configuration.

        Workers with two configurations can both find the group empty, and join. The later started one stays.
        """
        started: defaultdict[str, float] = defaultdict(float)
        for member in await self._members():
            started[member.configuration] = max(started[member.configuration], member.started_ms)
        newest = max(started, key=lambda name: (started[name], name), default=self._configuration)
        return newest != self._configuration

    async def _members(self) -> list[GroupMember]:
        while True:
            try:
                group = await describe_group(self._admin, self._name)
                if group.error_code:
                    raise for_code(group.error_code)()
                # The embedded broker gives no client ids, and lists members that have left.
                return [member_of(described) for described in group.members if described.client_id]
            except GroupAuthorizationFailedError:  # Faust would not report this, and would wait for ever.
                address = self._setup.connection.address
                raise BrokerError(f"Kafka at {address} denies us the group {self._name}") from None
            except (GroupIdNotFound, IncompatibleBrokerVersion):
                return []
            except KafkaError as error:
                log.debug("the group cannot be described yet: %r", error)
            await asyncio.sleep(POLL_EVERY_S)


def _first_start(file: Path, now_ms: int) -> int:
    """When a worker first started here. An old worker that is restarted must not count as the newest."""
    with suppress(OSError, ValueError):
        return int(file.read_text())
    with suppress(OSError):
        file.write_text(str(now_ms))
    return now_ms


def member_of(described: DescribedMember) -> GroupMember:
    url = member_url(described.user_data)
    if match := _CLIENT_ID.fullmatch(described.client_id):
        return GroupMember(match[1], match[2], int(match[3]), url)
    # A release of format 1 never leaves the group for a newer worker, so it has to count as the newest.
    return GroupMember("", "", float("inf"), url)
