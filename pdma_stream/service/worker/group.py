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
from typing import Any, NamedTuple

import orjson
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata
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

log = logging.getLogger(__name__)

LOOK_EVERY_S = 0.5
_CLIENT_ID = re.compile(r"pdma-stream-(([0-9a-f]{16})-[0-9a-f]{16})-(\d+)")


class GroupMember(NamedTuple):
    configuration: str
    """With its release. Both are empty for a release that stores format 1."""
    release: str
    started_ms: float
    url: str | None


class Group:
    def __init__(self, setup: Setup, admin: AIOKafkaAdminClient, folder: Path) -> None:
        self._setup, self._admin, self._name = setup, admin, setup.topics["scheduler"]
        # Of the service's own settings, only this one must agree.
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
            await asyncio.sleep(LOOK_EVERY_S)

    async def until_no_other_release(self) -> None:
        while any(member.release != self._setup.release for member in await self.others()):
            await asyncio.sleep(LOOK_EVERY_S)

    async def must_give_way(self) -> bool:
        """Two configurations can both find the group empty, and join. The one started last stays."""
        started: defaultdict[str, float] = defaultdict(float)
        for member in await self._members():
            started[member.configuration] = max(started[member.configuration], member.started_ms)
        newest = max(started, key=lambda name: (started[name], name), default=self._configuration)
        return newest != self._configuration

    async def _members(self) -> list[GroupMember]:
        while True:
            try:
                [response] = await self._admin.describe_consumer_groups([self._name])
                [group] = response.to_object()["groups"]
                if group["error_code"]:
                    raise for_code(group["error_code"])()
                # The embedded broker gives no client ids, and lists members that have left.
                return [_member(described) for described in group["members"] if described["client_id"]]
            except GroupAuthorizationFailedError:  # Faust would wait for ever, without a word.
                address = self._setup.connection.address
                raise BrokerError(f"Kafka at {address} denies us the group {self._name}") from None
            except (GroupIdNotFound, IncompatibleBrokerVersion):
                return []
            except KafkaError as error:
                log.debug("the group cannot be described yet: %r", error)
            await asyncio.sleep(LOOK_EVERY_S)


def _first_start(file: Path, now_ms: int) -> int:
    """A pod's container may be restarted, and must not then pass for the newer one."""
    with suppress(OSError, ValueError):
        return int(file.read_text())
    with suppress(OSError):
        file.write_text(str(now_ms))
    return now_ms


def _member(described: dict[str, Any]) -> GroupMember:
    url = None
    with suppress(ValueError, KeyError, TypeError):  # It is empty during a rebalance.
        metadata = ConsumerProtocolMemberMetadata.decode(described["member_metadata"])
        url = orjson.loads(metadata.user_data)["url"]
    if match := _CLIENT_ID.fullmatch(described["client_id"]):
        return GroupMember(match[1], match[2], int(match[3]), url)
    return GroupMember("", "", float("inf"), url)  # An earlier release, which gives way to nobody.
