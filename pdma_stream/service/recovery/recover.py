"""Writes a new checkpoint when the stored state cannot be used.

It starts from the old checkpoint, or else from what can be salvaged of any. The commands sent since
then say where the services are, and no tick that was ever sent will be run again.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import NewPartitions
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from pdma_stream.arrays import NONE
from pdma_stream.errors import BrokerError, PdmaError, StateError
from pdma_stream.events import Acks, Utilization
from pdma_stream.scheduler.regions.router import router_of
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.service.log.checkpoints import Checkpoints
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.multi_region import RegionMachine, RouterMachine
from pdma_stream.service.log.packing import FORMAT_VERSION
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.recovery import format_2
from pdma_stream.service.recovery.rebuild import (
    adopt_commands,
    adopt_reports,
    hold_for_needs,
    presume_stopped,
    share_out,
)
from pdma_stream.service.recovery.salvage import Salvage
from pdma_stream.service.removal.guard import refuse_mass_removal
from pdma_stream.service.setup import Setup
from pdma_stream.service.topic_watch import LEAST_MESSAGE_BYTES
from pdma_stream.service.topics import (
    CHECKPOINTS,
    LOG,
    ROUTER_CHECKPOINTS,
    ROUTER_LOG,
    ensure_own_topics,
    ensure_public_topics,
)
from pdma_stream.wire.aiokafka_internals import describe_group
from pdma_stream.wire.metadata import exists, partitions_of
from pdma_stream.wire.topics import ensure_topics
from pdma_stream.wire.transfer import read_to_end


@dataclass(frozen=True)
class Recovered:
    unreadable: str | None
    """Why the old checkpoint was not used."""
    commands: int
    services: int
    closed: float
    has_needs: bool
    """Whether checkpoints gave all needs and sessions."""
    held: int
    knows_services: bool
    """Whether checkpoints said where all services were."""
    losses: list[str]
    """What an earlier format cannot hold."""


async def recover(setup: Setup, write: bool, state_format: int = FORMAT_VERSION) -> Recovered:
    connection, is_rollback = setup.connection, state_format < FORMAT_VERSION
    try:
        await _refuse_if_running(setup)
        own_topics = await ensure_own_topics(
            connection, setup.topics, setup.layout.topics, len(setup.regions)
        )
        if write:
            await refuse_mass_removal(setup, is_recovering=True)
        async with connection.producer() as producer, connection.consumer() as reader:
            whole, unreadable = await _starting_point(
                setup, Checkpoints(producer, setup.own(CHECKPOINTS, 0)), reader
            )
            assert whole.state is not None
            state, checkpointed = whole.state, whole.state.closed
            if is_rollback:
                format_2.check_fits(state)
            failed = await _failed_moves(setup, reader) if unreadable else set()
            salvage = Salvage(state, setup.configuration.links, failed)
            if unreadable:
                await salvage.read(setup, producer, reader)
            has_needs = not unreadable or bool(salvage.complete)
            knows_services = not unreadable or CHECKPOINTS in salvage.complete

            count, last_tick = await _follow_output(setup, state, reader, failed)
            # Or a stray mark that is read again could stop the ticks.
            whole.is_live |= last_tick.get("live") is True
            state.closed = max(state.closed, salvage.closed)
            if state.closed > checkpointed:
                state.controls.answered_before = state.closed
            if not knows_services and setup.settings.power.enabled and await _have_expired(setup, reader):
                presume_stopped(state)
            if unreadable:
                adopt_reports(state)
            held = hold_for_needs(state) if not has_needs and await _were_needs_sent(setup, reader) else 0
            losses = list(format_2.what_is_lost(state, "frozen" in last_tick)) if is_rollback else []
            if write:
                await _add_partitions(setup, own_topics)
                packed = await _for_a_rollback(setup, salvage, reader) if is_rollback else StateMachine.save
                await _store(setup, _machines(setup, whole, state), packed)
    except KafkaError as error:
        raise BrokerError(f"cannot recover through Kafka at {connection.address}: {error}") from None
    services = set(state.users.id[state.users.host != NONE].tolist()) | state.flights.by_user.keys()
    return Recovered(unreadable, count, len(services), state.closed, has_needs, held, knows_services, losses)


async def _for_a_rollback(
    setup: Setup, salvage: Salvage, reader: AIOKafkaConsumer
) -> Callable[[StateMachine], bytes]:
    """How to pack a machine for the earlier release."""
    ends = {}
    with suppress(TopicAuthorizationFailedError):  # The workers have done without controls.
        if partitions := await partitions_of(reader, setup.topics["controls"]):
            ends = {each.partition: end for each, end in (await reader.end_offsets(partitions)).items()}
    is_whole = ROUTER_CHECKPOINTS in salvage.complete and len(salvage.routers) == len(setup.regions)

    def packed(machine: StateMachine) -> bytes:
        if isinstance(machine, InputStateMachine):
            format_2.skip_what_was_read(machine, salvage.routers if is_whole else (), ends)
        return format_2.in_format_2(machine)

    return packed


async def _starting_point(
    setup: Setup, checkpoints: Checkpoints, reader: AIOKafkaConsumer
) -> tuple[SingleRegionMachine, str | None]:
    """One state for all regions, and why the checkpoint was not used."""
    configuration, whole = setup.configuration, SingleRegionMachine()
    if len(setup.regions) > 1:  # Their checkpoints are from different moments, and cannot be joined.
        settings = configuration.settings
        without_acks = settings.model_copy(
            update={"acks": settings.acks.model_copy(update={"enabled": False})}
        )
        whole.configure(replace(configuration, settings=without_acks))
        return whole, "there are several regions"
    try:
        stored = await checkpoints.load(reader, SingleRegionMachine)
        stored.configure(configuration)
    except StateError as error:
        whole.configure(configuration)
        return whole, str(error)
    return stored, None


async def _were_needs_sent(setup: Setup, reader: AIOKafkaConsumer) -> bool:
    if not await exists(reader, topic := setup.topics["services"]):
        return False
    count = (await ensure_topics(setup.connection, {topic: {}}))[topic]
    return any((await reader.end_offsets([TopicPartition(topic, n) for n in range(count)])).values())


async def _failed_moves(setup: Setup, reader: AIOKafkaConsumer) -> set[str]:
    failed: set[str] = set()
    decoder = Decoder(Acks, (), setup.settings)
    for partition in await partitions_of(reader, setup.topics["acks"]) if setup.settings.acks.enabled else ():
        async for records in read_to_end(reader, partition):
            acks = decoder.decode((record.offset, record.value) for record in records).events.columns()
            failed |= set(acks["id"][acks["status"] == "failed"].tolist())
    return failed


async def _have_expired(setup: Setup, reader: AIOKafkaConsumer) -> bool:
    """Whether Kafka has deleted any command."""
    return any(
        (await reader.beginning_offsets(await partitions_of(reader, setup.topics["commands"]))).values()
    )


async def _follow_output(
    setup: Setup, state: State, reader: AIOKafkaConsumer, failed: Set[str]
) -> tuple[int, dict[str, Any]]:
    """Returns how many commands were new to the state, and the last tick since then, if there is one."""
    topics, since, count = setup.topics, state.closed, 0
    last_tick: dict[str, Any] = {"time": -math.inf}
    counts = await ensure_public_topics(setup.connection, topics)
    partitions = {
        name: [TopicPartition(topics[name], n) for n in range(counts[topics[name]])]
        for name in ("commands", "ticks")
    }
    if state.settings.acks.enabled:  # The acks are read again, and end the doubts themselves.
        failed = frozenset()
    async for commands in _sent(reader, partitions["commands"], since):
        done = [command for command in commands if command.get("id") not in failed]
        count += adopt_commands(state, done)
        state.closed = max(state.closed, *(command["time"] for command in commands))
    async for ticks in _sent(reader, partitions["ticks"], since):
        last_tick = max(last_tick, *ticks, key=itemgetter("time"))
    state.closed = max(state.closed, last_tick["time"])
    return count, last_tick


def _machines(
    setup: Setup, whole: SingleRegionMachine, state: State
) -> Iterator[tuple[StateMachine, str, str]]:
    """Each with its log and its topic of checkpoints."""
    count = len(setup.regions)
    if count == 1:
        yield whole, LOG, CHECKPOINTS
        return
    routers = router_of(Utilization.of(time=0, user=state.users.id, cpu=0), count)
    for number in range(count):
        region, router = RegionMachine(number=number), RouterMachine(number=number)
        region.configure(setup.configuration)
        router.configure(setup.configuration)
        assert region.state is not None
        assert router.state is not None
        router.is_live = whole.is_live
        share_out(state, region.state, router.state, routers == number)
        assert region.region is not None
        region.region.begin_after(state.closed)
        router.unlinked.note(state.network.standing_links(), setup.configuration.stations)
        yield region, LOG, CHECKPOINTS
        yield router, ROUTER_LOG, ROUTER_CHECKPOINTS


async def _add_partitions(setup: Setup, own_topics: dict[str, int]) -> None:
    needed = len(setup.regions)
    if short := [topic for topic, count in own_topics.items() if count < needed]:
        async with setup.connection.admin() as admin:
            await admin.create_partitions({topic: NewPartitions(needed) for topic in short})
        async with asyncio.timeout(setup.settings.kafka.connect_timeout_s):
            while min(own_topics.values()) < needed:
                await asyncio.sleep(0.1)
                own_topics = await ensure_own_topics(
                    setup.connection, setup.topics, setup.layout.topics, needed
                )


async def _store(
    setup: Setup, machines: Iterable[tuple[StateMachine, str, str]], packed: Callable[[StateMachine], bytes]
) -> None:
    """With new clients, which know of the new partitions, and in messages that any topic of ours takes."""
    setup.connection.max_message_bytes = LEAST_MESSAGE_BYTES
    async with setup.connection.producer() as producer, setup.connection.consumer() as reader:
        for machine, source, store in machines:
            log, checkpoints = (
                setup.own(source, machine.number),
                Checkpoints(producer, setup.own(store, machine.number), LEAST_MESSAGE_BYTES),
            )
            with suppress(StateError):  # This finds the records that are to be replaced.
                await checkpoints.load(reader, type(machine))
            machine.offset = (await reader.end_offsets([log]))[log]
            await checkpoints.save(machine.offset, packed(machine), replace_all=True)


async def _refuse_if_running(setup: Setup) -> None:
    async with setup.connection.admin() as admin:
        if (await describe_group(admin, setup.topics["scheduler"])).members:
            raise PdmaError("a worker is still in the group; stop them all, and try again")


async def _sent(
    reader: AIOKafkaConsumer, partitions: list[TopicPartition], since: float
) -> AsyncIterator[list[dict[str, Any]]]:
    """One user's or server's commands are on one partition, so partitions can be taken in turn."""
    for partition in partitions:
        async for records in read_to_end(reader, partition):
            if messages := [m for m in map(_ours, (r.value for r in records)) if m and m["time"] > since]:
                yield messages


def _ours(value: bytes | None) -> dict[str, Any] | None:
    try:
        message = orjson.loads(value or b"")
    except orjson.JSONDecodeError:
        return None
    return message if isinstance(message, dict) and type(message.get("time")) is int else None
