"""The names of our topics, and creating those that are missing."""

import asyncio
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import (
    InvalidReplicationFactorError,
    KafkaError,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
)

from pdma_stream.errors import BrokerError, InputError, quoted
from pdma_stream.events import KINDS, Marks
from pdma_stream.wire.aiokafka_internals import create_topics
from pdma_stream.wire.connection import RETRY_S, Connection
from pdma_stream.wire.metadata import Metadata, metadata_of
from pdma_stream.wire.refusals import refusal_of_creation
from pdma_stream.wire.tuning import warn_of_less_tuning, with_less_tuning

WANTED_REPLICAS = 3
CLOCK_INPUTS = tuple(name for name, kind in KINDS.items() if kind.marks is Marks.TIME_HAS_PASSED)
"""The inputs that a tick waits for, and that the replay marks."""
REPORT_INPUTS = tuple(name for name, kind in KINDS.items() if kind.marks is Marks.LIST_IS_COMPLETE)
"""The inputs on which a mark says that the sender's list is complete so far."""
OPTIONAL_INPUTS = tuple(name for name, kind in KINDS.items() if kind.topic_is_optional)
"""The inputs whose topics a deployment may lack."""


@dataclass(frozen=True)
class Topics:
    prefix: str = "pdma"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", self.prefix):
            raise InputError(f"--prefix takes letters, digits, '.', '_' and '-', not {quoted(self.prefix)}")

    def __getitem__(self, name: str) -> str:
        """The topic for "positions", "commands" and so on."""
        return f"{self.prefix}.{name}"

    @property
    def inputs(self) -> list[str]:
        """The input topics that every deployment has."""
        return [self[name] for name in KINDS if name not in OPTIONAL_INPUTS]


async def ensure_topics(
    connection: Connection, wanted: Mapping[str, Mapping[str, str]], partitions: int = 1
) -> dict[str, int]:
    """Create each missing topic with its config. Returns every topic's partition count."""
    async with connection.admin() as admin:
        return await ensure_topics_through(admin, connection, wanted, partitions)


async def ensure_topics_through(
    admin: AIOKafkaAdminClient,
    connection: Connection,
    wanted: Mapping[str, Mapping[str, str]],
    partitions: int = 1,
    known: Metadata | None = None,
) -> dict[str, int]:
    """Kafka is not asked again if `known` shows that the topics are ready."""
    if known and all(map(known.is_ready, wanted)):
        return {name: len(known.topics[name]) for name in wanted}
    cause = "timed out"
    with suppress(TimeoutError):
        async with asyncio.timeout(connection.settings.connect_timeout_s):
            while True:
                try:
                    known = await _allowed_metadata(admin, wanted)
                    if missing := wanted.keys() - known.topics.keys():
                        configs = {name: wanted[name] for name in sorted(missing)}
                        await create_missing(admin, connection, configs, partitions, known.brokers)
                        known = await _allowed_metadata(admin, wanted)
                    while not all(map(known.is_ready, wanted)):
                        await asyncio.sleep(0.1)
                        known = await _allowed_metadata(admin, wanted)
                    return {name: len(known.topics[name]) for name in wanted}
                except KafkaError as error:
                    cause = str(error)
                    if refusal := refusal_of_creation(error, connection.address):
                        raise refusal from None
                    if not error.retriable:
                        break
                await asyncio.sleep(RETRY_S)
    raise BrokerError(f"cannot set up topics on Kafka at {connection.address}: {cause}")


async def create_missing(
    admin: AIOKafkaAdminClient,
    connection: Connection,
    configs: Mapping[str, Mapping[str, str]],
    partitions: int,
    brokers: int,
    validate_only: bool = False,
) -> None:
    """A broker that is down is not listed, yet it can be given replicas. So we first ask for them all.

    Only a cluster that is too small gets fewer. A policy's refusal is no reason to risk the data.
    """
    chosen = connection.settings.replication_factor
    # A policy may refuse with the same error as a small cluster, so the error alone does not tell.
    is_small = not chosen and brokers < WANTED_REPLICAS
    pending = {name: dict(config) for name, config in configs.items()}
    replicas = dict.fromkeys(pending, chosen or WANTED_REPLICAS)
    less_tuned: dict[str, tuple[dict[str, str], KafkaError]] = {}
    while pending:
        topics = [NewTopic(name, partitions, replicas[name], topic_configs=c) for name, c in pending.items()]
        tried, pending = pending, {}
        for error in await create_topics(admin, topics, validate_only):
            name = error.args[0]
            if isinstance(error, InvalidReplicationFactorError) and is_small and replicas[name] > 1:
                replicas[name] -= 1
                pending[name] = tried[name]
            elif (plainer := with_less_tuning(tried[name], error)) is not None:
                pending[name], less_tuned[name] = plainer, (plainer, error)
            elif not isinstance(error, TopicAlreadyExistsError):
                raise error
    for name, (taken, refusal) in less_tuned.items():
        warn_of_less_tuning(configs[name], taken, refusal)


async def _allowed_metadata(admin: AIOKafkaAdminClient, names: Iterable[str]) -> Metadata:
    metadata = await metadata_of(admin, names)
    if metadata.denied:
        raise TopicAuthorizationFailedError(min(metadata.denied))
    return metadata
