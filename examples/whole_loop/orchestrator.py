"""Carries out the scheduler's commands by copying each journal from site to site, and acknowledges them."""

import json

from network import Message, Peer

from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics


class Orchestrator:
    def __init__(self, addresses: dict[str, str]) -> None:
        self._addresses = addresses
        self._site_of: dict[str, str] = {}
        self._seen: set[str] = set()
        self.moves = 0

    async def run(self, connection: Connection, topics: Topics) -> None:
        async with connection.consumer(topics["commands"]) as commands, connection.producer() as producer:
            async for record in commands:
                command = json.loads(record.value)
                if command["id"] not in self._seen:
                    self._seen.add(command["id"])
                    if ack := await self._carry_out(command):
                        await producer.send_and_wait(topics["acks"], json.dumps(ack).encode(), record.key)

    async def _carry_out(self, command: Message) -> Message | None:
        user, target = command["user"], command["target"]
        source = self._site_of.get(user)  # After a lost ack, command["source"] is out of date.
        if command["action"] == "release" and source:
            await self._tell(self._site_of.pop(user), do="destroy", journal=user)
        if command["action"] not in ("place", "migrate"):
            return None
        if source is None:
            await self._tell(target, do="import", journal=user, entries=[])
        elif source != target:
            state = await self._tell(source, do="export", journal=user)
            await Peer(source).ask(self._addresses[target], do="import", journal=user, **state)
            await self._tell(source, do="forward", journal=user, address=self._addresses[target])
            self.moves += 1
        self._site_of[user] = target
        return {"id": command["id"], "status": "completed"}

    async def _tell(self, site: str, **request: object) -> Message:
        return await Peer(site).ask(self._addresses[site], **request)
