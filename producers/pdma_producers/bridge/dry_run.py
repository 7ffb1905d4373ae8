"""Shows what messages would become: events on standard output, and all else on standard error."""

import asyncio
import json
import sys
from collections import Counter

from pdma_producers.bridge.conversion import Converter
from pdma_producers.bridge.loading import Plan
from pdma_producers.bridge.outlet import Outlet, described
from pdma_producers.bridge.records import Converted, Event, Record
from pdma_producers.bridge.sources import reader_for
from pdma_producers.bridge.sources.base import Context, Reader, SourceError
from pdma_producers.bridge.sources.webhook import serving_webhooks
from pdma_stream.notation import counted
from pdma_stream.wire.topics import Topics


class Terminal(Outlet):
    def __init__(self, plan: Plan, topics: Topics, max_event_bytes: int) -> None:
        super().__init__(plan.name, Converter(plan.rules, max_event_bytes))
        self._filters = plan.rules.where
        self._topic = topics[plan.rules.kind.name]
        self._messages = self._events = self._rejected = 0
        self._skipped: Counter[str] = Counter()

    def account(self, messages: int, converted: Converted) -> None:
        self._messages += messages
        self._rejected += converted.rejected.total()
        self._skipped += converted.skipped
        for fault in converted.faults:
            self.say(described(fault))

    async def send(self, events: list[Event]) -> None:
        self._events += len(events)
        for key, value in events:
            line = {"topic": self._topic, "key": key.decode(), "value": json.loads(value)}
            print(json.dumps(line), flush=True)

    def say(self, text: str) -> None:
        print(f"{self.name}: {text}", file=sys.stderr, flush=True)

    def sum_up(self) -> bool:
        """Returns False if there were faults and no event."""
        skipped = "".join(f", {count:,} skipped ({reason})" for reason, count in self._skipped.items())
        self.say(
            f"{counted(self._messages, 'message')} gave {counted(self._events, 'event')}, "
            f"{self._rejected:,} rejected{skipped}. Nothing was sent"
        )
        if self._skipped["filtered"] and not self._events and '"' in "".join(self._filters):
            self.say("in `where`, double quotes name a field; a text takes single quotes")
        return bool(self._events or not self._rejected)


async def show_sample(plan: Plan, topics: Topics, max_event_bytes: int, records: list[Record]) -> bool:
    terminal = Terminal(plan, topics, max_event_bytes)
    converted = terminal.convert(records)
    await terminal.send(converted.events)
    is_missing = any("is missing" in fault.error for fault in converted.faults)
    if is_missing and plan.rules.format == "prometheus":
        terminal.say("--label NAME=VALUE gives a sample the labels that Prometheus would add")
    elif converted.rejected["bad_field"] and "$topic" in str(plan.rules.fields) and not records[0].topic:
        terminal.say("--topic gives a sample its topic")
    return terminal.sum_up()


async def show_live(
    plans: list[Plan], context: Context, max_event_bytes: int, limit: int, wait_s: float
) -> bool:
    """Returns whether every source could be read and converted."""

    async def show(reader: Reader, terminal: Terminal) -> bool:
        try:
            async with asyncio.timeout(wait_s):
                await reader.preview(limit)
        except TimeoutError:
            if not terminal.is_source_up:
                terminal.say(f"the source has not answered in {wait_s:g} s")
                return False
        except SourceError as error:
            terminal.say(str(error))
            return False
        return terminal.sum_up()

    terminals = [Terminal(plan, context.topics, max_event_bytes) for plan in plans]
    readers = [reader_for(plan, terminal, context) for plan, terminal in zip(plans, terminals, strict=True)]
    async with serving_webhooks(readers):
        return all(await asyncio.gather(*map(show, readers, terminals)))
