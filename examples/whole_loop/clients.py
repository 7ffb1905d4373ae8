"""Cars that use their service, measure round trips, and report by MQTT. They know nothing of commands."""

import asyncio
import json
import secrets
import time
from dataclasses import dataclass, field
from random import Random
from statistics import median

from network import ROAD_KM, Message, Peer, coordinates
from paho.mqtt.client import Client

from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics

_SPEEDS_KM_A_SECOND = (0.3, 0.6)  # A second stands for a minute, so this is 18 to 36 km/h.
_REQUESTS_A_SECOND = 2


async def follow_routes(connection: Connection, topics: Topics, routes: dict[str, str]) -> None:
    """Keeps each user's address up to date. In a real network, a gateway or DNS would do this."""
    async with connection.consumer(topics["routes"]) as consumer:
        async for record in consumer:
            if record.value:
                routes[record.key.decode()] = json.loads(record.value)["address"]
            else:
                routes.pop(record.key.decode(), None)


@dataclass
class Journal:
    """What a car has written to one service, and how long each request took."""

    name: str
    entries: list[str] = field(default_factory=list)
    round_trips_ms: list[float] = field(default_factory=list)


class Car:
    """It has two services. The scheduler moves one, and the other stays on the site that was best at first.

    Both get the same requests at the same moments, so their round trips can be compared.
    """

    def __init__(
        self, number: int, addresses: dict[str, str], places_km: dict[str, float], routes: dict[str, str]
    ) -> None:
        self.user, random = f"fleet/car-{number}", Random(number)
        self._addresses, self._places_km, self._routes = addresses, places_km, routes
        self._peer, self._speed = (
            Peer(self.user),
            random.choice([-1, 1]) * random.uniform(*_SPEEDS_KM_A_SECOND),
        )
        self.moved, self.fixed, self._fixed_address = Journal(self.user), Journal(f"{self.user}/fixed"), ""
        places_km[self.user] = random.uniform(0, ROAD_KM)

    async def keep_reporting(self, mqtt: Client) -> None:
        while True:
            now, probes = time.time(), await self._probe()
            fix = {"_type": "location", "tst": int(now), **coordinates(self._places_km[self.user])}
            pings = [{"site": site, "rtt_us": round(ms * 1000)} for site, ms in probes.items()]
            mqtt.publish(f"owntracks/{self.user}", json.dumps(fix), qos=1)
            mqtt.publish(f"{self.user}/pings", json.dumps({"ts": int(now * 1000), "probes": pings}), qos=1)
            await asyncio.sleep(now + 1 - time.time())

    async def drive(self, seconds: int) -> None:
        rounds = [await self._probe() for _ in range(5)]
        best = min(self._addresses, key=lambda site: median(probes[site] for probes in rounds))
        self._fixed_address = self._addresses[best]
        await self._peer.ask(self._fixed_address, do="import", journal=self.fixed.name, entries=[])
        while self.user not in self._routes:
            await asyncio.sleep(0.1)
        for _ in range(seconds * _REQUESTS_A_SECOND):
            km = self._places_km[self.user] + self._speed / _REQUESTS_A_SECOND
            if not 0 <= km <= ROAD_KM:
                self._speed = -self._speed
            self._places_km[self.user] = km
            await asyncio.gather(
                self._append(self.moved, self._routes[self.user]),
                self._append(self.fixed, self._fixed_address),
                asyncio.sleep(1 / _REQUESTS_A_SECOND),
            )

    async def has_all_its_state(self) -> bool:
        stored = await self._peer.ask(self._routes[self.user], do="read", journal=self.moved.name)
        return stored["entries"] == self.moved.entries

    async def _append(self, journal: Journal, address: str) -> None:
        journal.entries.append(entry := secrets.token_hex(16))
        request = {"do": "append", "journal": journal.name, "entry": entry}
        journal.round_trips_ms.append(await self._round_trip_ms(address, request))

    async def _probe(self) -> dict[str, float]:
        pings = (self._round_trip_ms(address, {"do": "ping"}) for address in self._addresses.values())
        return dict(zip(self._addresses, await asyncio.gather(*pings), strict=True))

    async def _round_trip_ms(self, address: str, request: Message) -> float:
        began = time.perf_counter()
        await self._peer.ask(address, **request)
        return (time.perf_counter() - began) * 1000
