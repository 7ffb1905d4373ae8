"""Sends a region's ticks to the public topics. Each method returns once the broker has the messages."""

import logging

from aiokafka import AIOKafkaProducer

from pdma_stream.model.results import TickResult
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.setup import Setup
from pdma_stream.wire.messages import encode_tick
from pdma_stream.wire.transfer import send_all

log = logging.getLogger(__name__)


class Outputs:
    """After a takeover from another release, whatever that release already sent is not sent again."""

    def __init__(self, producer: AIOKafkaProducer, setup: Setup, region: StateMachine) -> None:
        self._producer, self._setup, self._topics, self._region = producer, setup, setup.topics, region
        self._has_warned_of_links = False

    async def send_commands(self, tick: TickResult) -> None:
        if tick.was_sent:
            log.info("adopted the commands that an earlier release sent for tick %d", tick.figures.time)
            return
        topic = self._topics["advice" if tick.is_advice else "commands"]
        commands = ((command.key.encode(), command.to_json()) for command in tick.commands)
        await send_all(self._producer, topic, commands)

    async def send_tick(self, tick: TickResult) -> None:
        if not self._region.has_sent(tick.figures.time):
            message = (
                tick.figures.region.encode(),
                encode_tick(tick, self._setup.connection.max_message_bytes, len(self._setup.regions)),
            )
            await send_all(self._producer, self._topics["ticks"], [message])
        log.debug("tick %d gave %d commands", tick.figures.time, len(tick.commands))
        self._warn_once_of_generated_links()

    def _warn_once_of_generated_links(self) -> None:
        state = self._region.state
        if not self._has_warned_of_links and state and state.delays_are_generated:
            self._has_warned_of_links = True
            log.warning("no link has been given, so backhaul delays are generated and not real")
