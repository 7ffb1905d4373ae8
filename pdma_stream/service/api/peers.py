"""Asks the other workers about their regions, so that any worker can answer for all."""

import asyncio
import logging
from typing import Any

import orjson
from aiohttp import ClientError, ClientSession, ClientTimeout
from yarl import URL

log = logging.getLogger(__name__)

_TIMEOUT_S = 5


async def ask_peers(urls: set[str], raw_path: str, query: str, token: str | None) -> dict[str, Any]:
    """Their answers by region. One that cannot be reached is left out."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}

    async def ask(session: ClientSession, url: str) -> dict[str, Any]:
        try:
            address = URL(f"{url.rstrip('/')}{raw_path}?{query}", encoded=True)
            async with session.get(address, allow_redirects=False, raise_for_status=True) as response:
                return dict(orjson.loads(await response.read()))
        except (ClientError, TimeoutError, ValueError) as error:
            log.warning("the worker at %s does not answer: %s", url, type(error).__name__)
            return {}

    async with ClientSession(headers=headers, timeout=ClientTimeout(_TIMEOUT_S)) as session:
        answers = await asyncio.gather(*(ask(session, url) for url in urls))
    return {region: answer for of_worker in answers for region, answer in of_worker.items()}
