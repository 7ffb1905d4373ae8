"""The stateful service: a journal for each user, which exists on one site only."""

import asyncio

from network import Message, Peer, Server


class Service(Server):
    """One site's. Clients send `ping`, `append` and `read`, and the orchestrator the rest."""

    def __init__(self, site: str) -> None:
        super().__init__()
        self._peer = Peer(site)
        self._journals: dict[str, list[str]] = {}
        self._being_copied: dict[str, asyncio.Event] = {}
        self._moved_to: dict[str, str] = {}

    async def answer(self, request: Message) -> Message:
        name = request.get("journal", "")
        match request["do"]:
            case "append" | "read":
                return await self._use(name, request)
            case "export":
                self._being_copied[name] = asyncio.Event()
                return {"entries": self._journals[name]}
            case "import":
                self._journals[name] = request["entries"]
                self._moved_to.pop(name, None)
            case "forward":
                self._moved_to[name] = request["address"]
                del self._journals[name]
                self._being_copied.pop(name).set()
            case "destroy":
                del self._journals[name]
        return {}

    async def _use(self, name: str, request: Message) -> Message:
        while copying := self._being_copied.get(name):
            await copying.wait()
        # The route changes only at the tick after the ack, and the client comes here until then.
        if address := self._moved_to.get(name):
            return await self._peer.ask(address, **request | {"sender": self._peer.name})
        if request["do"] == "append":
            self._journals[name].append(request["entry"])
            return {}
        return {"entries": self._journals[name]}
