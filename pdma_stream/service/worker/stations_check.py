"""A worker's check of its stations, before it joins the group."""

import asyncio
import logging

from pdma_stream.service.removal.guard import refuse_mass_removal
from pdma_stream.service.setup import Setup
from pdma_stream.service.worker.ownership import BROKER_TROUBLE
from pdma_stream.wire.refusals import as_refusal

log = logging.getLogger(__name__)

_RETRY_S = 1


async def check_stations(setup: Setup) -> None:
    """Trouble with the broker delays the check, and never skips it."""
    while True:
        try:
            return await refuse_mass_removal(setup)
        except BROKER_TROUBLE as error:
            log.warning("the stations cannot be checked yet: %s", as_refusal(error) or repr(error))
        await asyncio.sleep(_RETRY_S)
