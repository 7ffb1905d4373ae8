"""Keeps the service's topics in being, and checks that their configuration is one that we can work with."""

import asyncio
import logging
import math
import time
from functools import partial

from aiokafka.admin import AIOKafkaAdminClient, NewPartitions
from aiokafka.errors import (
    BrokerResponseError,
    IncompatibleBrokerVersion,
    KafkaError,
    TopicAuthorizationFailedError,
    for_code,
)

from pdma_stream.errors import BrokerError, StateError
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import ROUTES, SERVER_TABLE, config_of
from pdma_stream.wire.aiokafka_internals import TopicConfig, describe_topic_configs, replace_topic_config
from pdma_stream.wire.metadata import Metadata, metadata_of
from pdma_stream.wire.refusals import RefusedError, explained
from pdma_stream.wire.topics import OPTIONAL_INPUTS, REPORT_INPUTS, WANTED_REPLICAS, ensure_topics_through
from pdma_stream.wire.tuning import warn_of_less_tuning, with_less_tuning

log = logging.getLogger(__name__)

LEAST_MESSAGE_BYTES = 16 * 1024
_LOOK_EVERY_S = 5
_LOOK_FOR_DENIED_EVERY_S = 60  # A broker writes each denied request to its audit log.


class TopicsInUse:
    """The topics that a worker with this set-up uses."""

    def __init__(self, setup: Setup) -> None:
        topics = setup.topics
        self.own = {topics[name]: config_of(name, setup.settings.kafka) for name in setup.layout.topics}
        self.inputs, self.outputs = topics.inputs, [topics["commands"], topics["ticks"]]
        self.outputs += [topics["advice"]] if setup.settings.shadow else []
        self.optional = {topics["rejected"]: "rejected input is only counted"}
        """The topics that a worker can do without, each with what is lost then."""
        for name in OPTIONAL_INPUTS:
            if name in REPORT_INPUTS and setup.settings.clock.await_reports:
                self.inputs.append(topics[name])
            else:
                self.optional[topics[name]] = f"going on without {name}"
        self.configs = dict(self.own)
        """How we create each topic that needs more than the broker's defaults."""
        if setup.configuration.stations.has_addresses:
            self.optional[topics[ROUTES]] = "going on without routes"
            self.configs[topics[ROUTES]] = config_of(ROUTES, setup.settings.kafka)


def size_fault(topic: str, config: TopicConfig) -> str | None:
    if (limit := int(config.values.get("max.message.bytes", LEAST_MESSAGE_BYTES))) < LEAST_MESSAGE_BYTES:
        return f"{topic} has max.message.bytes={limit}: raise it to at least {LEAST_MESSAGE_BYTES}"
    return None


def may_lose_state(setup: Setup, topic: str, wanted_policy: str, config: TopicConfig) -> bool:
    """For one of our own topics whose cleanup.policy is wrong."""
    never_expires = wanted_policy == "compact" and config.values.get("retention.ms") == "-1"
    return not (never_expires or topic in (setup.topics[SERVER_TABLE], setup.topics[ROUTES]))


class TopicWatch:
    def __init__(self, setup: Setup, admin: AIOKafkaAdminClient) -> None:
        self._setup, self._admin, self._used = setup, admin, TopicsInUse(setup)
        self._missing: set[str] = set()
        self._denied_until: dict[str, float] = {}
        self._said: set[str] = set()
        self.partitions: dict[str, int] = {}
        self.fault: str | None = None
        """What would keep a worker from starting now."""

    async def prepare(self) -> None:
        try:
            await self._ensure()
        except KafkaError as error:
            raise BrokerError(
                f"cannot set up topics on Kafka at {self._setup.connection.address}: {error}"
            ) from None
        for topic in self._used.own:
            if (count := self.partitions[topic]) < (needed := len(self._setup.regions)):
                raise StateError(
                    f"the stations have {needed} regions, and {topic} has partitions for {count}"
                )
        try:
            await self._check(await self._metadata())
        except KafkaError as error:
            log.info("the topics' configuration is not checked yet: %s", type(error).__name__)
        if self.fault:
            raise BrokerError(self.fault)

    async def run(self) -> None:
        """A failure here stops nothing: a lost broker shows elsewhere too."""
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            try:
                known = await self._metadata()
                await self._ensure(known)
                await self._check(known)
            except RefusedError as refusal:
                self._warn_once(str(refusal))
            except (KafkaError, BrokerError) as error:
                log.debug("the topics could not be checked: %r", error)
            if self.fault:
                log.error("%s", self.fault)

    async def _metadata(self) -> Metadata:
        names = [*self._used.inputs, *self._used.outputs, *self._used.own, *self._optional_to_look_for()]
        known = await metadata_of(self._admin, names)
        for topic in known.denied & self._missing:
            again_at = time.monotonic() + _LOOK_FOR_DENIED_EVERY_S
            self._denied_until[topic] = max(again_at, self._denied_until.get(topic, 0))
        return known

    def _optional_to_look_for(self) -> list[str]:
        return [
            topic for topic in self._used.optional if self._denied_until.get(topic, 0) <= time.monotonic()
        ]

    async def _ensure(self, known: Metadata | None = None) -> None:
        ensure = partial(ensure_topics_through, self._admin, self._setup.connection, known=known)
        self.partitions |= await ensure({name: {} for name in (*self._used.inputs, *self._used.outputs)})
        self.partitions |= await ensure(self._used.own, len(self._setup.regions))
        for topic in self._optional_to_look_for():
            if known and topic in self._missing and topic not in known.topics:
                continue
            try:
                self.partitions |= await ensure({topic: self._used.configs.get(topic, {})})
                self._missing.discard(topic)
            except RefusedError as refusal:
                self._missing.add(topic)
                self.partitions.pop(topic, None)
                cause = "" if refusal.is_of_rights else f". {refusal}"
                self._warn_once(f"{self._used.optional[topic]}, as we may not find or create {topic}{cause}")

    def do_without(self, topic: str) -> bool:
        """Gives up a topic that we may not read, until the next start. False if the topic is needed."""
        if topic not in self._used.optional:
            return False
        self._denied_until[topic] = math.inf
        self.partitions.pop(topic, None)
        self._warn_once(f"{self._used.optional[topic]}, as we may not read {topic}: grant that, and restart")
        return True

    async def _check(self, known: Metadata) -> None:
        found = [topic for topic in self._used.configs if topic in self.partitions]
        configs = await self._describe([*found, *self._used.outputs])
        faults = [await self._fault_of(topic, config) for topic, config in configs.items()]
        faults += [await self._add_partitions(topic) for topic in self._used.own]
        self.fault = next(filter(None, faults), None)
        self._check_replicas(known, configs)

    async def _describe(self, topics: list[str]) -> dict[str, TopicConfig]:
        try:
            described = await describe_topic_configs(self._admin, topics)
        except IncompatibleBrokerVersion:
            self._warn_once("this broker has no DescribeConfigs, so the topics' configuration is not checked")
            return {}
        configs, denied = {}, []
        for topic, config in described.items():
            if not config.error_code:
                configs[topic] = config
            elif (error := for_code(config.error_code)) is TopicAuthorizationFailedError:
                denied.append(topic)
            elif not error.retriable:
                self._warn_once(f"the configuration of {topic} is not checked: {error.__name__}")
        if denied:
            names = ", ".join(sorted(denied))
            self._warn_once(f"without the right DescribeConfigs, the configuration of {names} is not checked")
        return configs

    async def _fault_of(self, topic: str, config: TopicConfig) -> str | None:
        connection = self._setup.connection
        if not (fault := size_fault(topic, config)):
            limit = int(config.values.get("max.message.bytes", connection.max_message_bytes))
            connection.max_message_bytes = min(connection.max_message_bytes, limit)
        elif topic not in self._used.optional:  # Trouble with an optional topic must stop nothing else.
            return fault

        policy = config.values.get("cleanup.policy")
        if topic not in self._used.configs:
            if policy and "compact" in policy:
                self._warn_once(f"{topic} is compacted, so a slow reader may miss messages")
            return None
        wanted = self._used.configs[topic]
        if policy in (None, wanted["cleanup.policy"]):
            return None
        wrong = f"{topic} has cleanup.policy={policy}"
        if not (refusal := await self._mend(topic, config)):
            log.warning("%s, and was set to %s", wrong, wanted["cleanup.policy"])
            return None
        fault = f"{wrong}, and we may not change that: set cleanup.policy={wanted['cleanup.policy']}"
        fault += f" ({explained(refusal)})"
        if not may_lose_state(self._setup, topic, wanted["cleanup.policy"], config):
            self._warn_once(fault)
            return None
        return fault

    async def _mend(self, topic: str, config: TopicConfig) -> KafkaError | None:
        """Set the topic's cleanup.policy, and keep what else is set on it. Returns the broker's refusal."""
        kept = config.overrides | {"cleanup.policy": self._used.configs[topic]["cleanup.policy"]}
        asked, last_refusal = self._used.configs[topic], None
        while True:
            try:
                await replace_topic_config(self._admin, topic, asked | kept)
                break
            except IncompatibleBrokerVersion:
                return IncompatibleBrokerVersion(topic, "this broker has no AlterConfigs")
            except BrokerResponseError as refusal:
                if (plainer := with_less_tuning(asked, refusal)) is None:
                    return refusal
                asked, last_refusal = plainer, refusal
        if last_refusal:
            warn_of_less_tuning(self._used.configs[topic], asked, last_refusal)
        return None

    async def _add_partitions(self, topic: str) -> str | None:
        """The topic had enough partitions at our start. If it lacks some now, a broker has made it anew."""
        if self.partitions[topic] >= (needed := len(self._setup.regions)):
            return None
        try:
            await self._admin.create_partitions({topic: NewPartitions(needed)})
        except KafkaError as error:
            return f"{topic} was made anew with too few partitions ({error}): give it {needed}"
        log.warning("%s was made anew with too few partitions, and was given %d", topic, needed)
        return None

    def _check_replicas(self, known: Metadata, configs: dict[str, TopicConfig]) -> None:
        brokers = max(known.brokers, len(self._setup.connection.servers))
        wanted = self._setup.settings.kafka.replication_factor or (WANTED_REPLICAS if brokers > 1 else 1)
        few, halting = [], []
        for name in sorted([*self._used.own, *self._used.outputs]):
            replicas = min((partition.replicas for partition in known.topics.get(name, [])), default=wanted)
            in_sync = int(configs[name].values.get("min.insync.replicas", 1)) if name in configs else 1
            if replicas < wanted:
                few.append(f"{name} ({replicas})")
            elif in_sync >= replicas > 1:
                halting.append(name)
        if few:
            self._warn_once(
                f"fewer than {wanted} replicas, so a broker's restart may halt ticks: {', '.join(few)}"
            )
        if halting:
            self._warn_once(
                f"no replica may be out of sync, so a broker's restart halts ticks: {', '.join(halting)}"
            )

    def _warn_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.warning("%s", text)
