"""Whether Kafka has the topics that a worker needs, or would create them, and grants it the rights."""

import asyncio
import time

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    GroupIdNotFound,
    IncompatibleBrokerVersion,
    KafkaError,
)

from pdma_stream.notation import counted
from pdma_stream.service.check.report import Report
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import TopicsInUse, may_lose_state, size_fault
from pdma_stream.service.worker.group import member_of
from pdma_stream.wire.aiokafka_internals import (
    DescribedGroup,
    describe_group,
    describe_topic_configs,
    group_operations,
    topic_operations,
)
from pdma_stream.wire.connection import RETRY_S
from pdma_stream.wire.metadata import metadata_of
from pdma_stream.wire.refusals import refusal_of_creation
from pdma_stream.wire.topics import create_missing

_BITS = {"Read": 1 << 3, "Write": 1 << 4, "AlterConfigs": 1 << 11}


class KafkaCheck:
    def __init__(self, setup: Setup, admin: AIOKafkaAdminClient, report: Report) -> None:
        self._setup, self._admin, self._report, self._used = setup, admin, report, TopicsInUse(setup)

    def _needed_rights(self) -> dict[str, tuple[str, ...]]:
        used, topics = self._used, self._setup.topics
        rights: dict[str, tuple[str, ...]] = dict.fromkeys([*used.inputs, *used.optional], ("Read",))
        rights |= dict.fromkeys([*used.outputs, *used.configs], ("Read", "Write"))
        return rights | {
            topics[name]: ("Write",) for name in ("rejected", "advice") if topics[name] in rights
        }

    async def check_topics(self) -> None:
        needed, report = self._needed_rights(), self._report
        known = await metadata_of(self._admin, needed)
        report.say(
            f"Kafka at {self._setup.connection.address} answers, with {counted(known.brokers, 'broker')}."
        )
        granted = await topic_operations(self._admin, list(needed))
        for topic, rights in needed.items():
            bits = 0 if topic in known.denied else granted.get(topic, -1)
            if lacking := [right for right in rights if not bits & _BITS[right]]:
                self._refuse(topic, f"we lack the right to {' and '.join(lacking)} {topic}")
        if not (granted or known.denied):
            report.warn("this broker does not tell our rights, so they are not checked")
        missing = sorted(needed.keys() - known.topics.keys() - known.denied)
        if created := [topic for topic in missing if await self._may_create(topic, known.brokers)]:
            report.say(f"A worker would create {', '.join(created)}.")
        for topic in self._used.own.keys() & known.topics.keys():
            if (count := len(known.topics[topic])) < (regions := len(self._setup.regions)):
                report.fail(f"the stations have {regions} regions, and {topic} has partitions for {count}")
        await self._check_configs(
            [t for t in (*self._used.configs, *self._used.outputs) if t in known.topics], granted
        )

    def _refuse(self, topic: str, text: str) -> None:
        if topic in self._used.optional:
            self._report.warn(f"{text} ({self._used.optional[topic]})")
        else:
            self._report.fail(text)

    async def _may_create(self, topic: str, brokers: int) -> bool:
        connection, config = self._setup.connection, self._used.configs.get(topic, {})
        partitions = len(self._setup.regions) if topic in self._used.own else 1
        try:
            await create_missing(
                self._admin, connection, {topic: config}, partitions, brokers, validate_only=True
            )
        except IncompatibleBrokerVersion:
            self._report.warn(f"{topic} is missing, and this broker cannot tell whether it would create it")
        except KafkaError as error:
            cause = refusal_of_creation(error, connection.address) or error
            self._refuse(topic, f"{topic} is missing, and cannot be created: {cause}")
        else:
            return True
        return False

    async def _check_configs(self, topics: list[str], granted: dict[str, int]) -> None:
        try:
            configs = await describe_topic_configs(self._admin, topics) if topics else {}
        except IncompatibleBrokerVersion:
            configs = {}
        if unknown := [topic for topic in topics if topic not in configs or configs[topic].error_code]:
            self._report.warn(
                f"without DescribeConfigs, the configuration of {', '.join(unknown)} is not checked"
            )
        for topic, config in configs.items():
            if fault := size_fault(topic, config):
                self._refuse(topic, fault)
            wanted = self._used.configs.get(topic, {}).get("cleanup.policy")
            if wanted and (policy := config.values.get("cleanup.policy", wanted)) != wanted:
                wrong = f"{topic} has cleanup.policy={policy}, and needs {wanted}"
                if granted.get(topic, -1) & _BITS["AlterConfigs"]:
                    self._report.warn(f"{wrong}; a worker would change that")
                else:
                    is_fatal = may_lose_state(self._setup, topic, wanted, config)
                    (self._report.fail if is_fatal else self._report.warn)(wrong)

    async def _describe_group(self, name: str) -> tuple[DescribedGroup, int | None]:
        """On a new cluster, no broker coordinates groups until one is asked for."""
        deadline = time.monotonic() + self._setup.settings.kafka.connect_timeout_s
        while True:
            try:
                return await describe_group(self._admin, name), await group_operations(self._admin, name)
            except KafkaError as error:
                if not error.retriable or time.monotonic() > deadline:
                    raise
            await asyncio.sleep(RETRY_S)

    async def check_group(self) -> None:
        name = self._setup.topics["scheduler"]
        try:
            group, bits = await self._describe_group(name)
            may_read = group.error_code != GroupAuthorizationFailedError.errno and (
                bits is None or bits & _BITS["Read"]
            )
        except GroupAuthorizationFailedError:
            may_read = False
        except (GroupIdNotFound, IncompatibleBrokerVersion):
            return
        if not may_read:
            self._report.fail(f"we lack the right to Read the group {name}")
            return
        members = [member_of(each) for each in group.members if each.client_id]
        others = sum(member.release != self._setup.release for member in members)
        self._report.say(f"Workers that run now: {len(members)}, of which {others} run other code than this.")
