"""The scheduler over files."""

import logging
from collections.abc import Iterator

from pdma_stream.events import Acks
from pdma_stream.model.results import TickResult
from pdma_stream.policies import load_policy
from pdma_stream.scheduler.core import Scheduler
from pdma_stream.scheduler.plan import Policy
from pdma_stream.settings import Settings
from pdma_stream.traces.scenario import Scenario

log = logging.getLogger(__name__)


def simulate(
    scenario: Scenario, settings: Settings | None = None, policy: Policy | None = None
) -> Iterator[TickResult]:
    """Each tick of a scenario. With acks on, every move is taken to complete by the next tick."""
    settings = settings or Settings()
    if settings.shadow:
        log.warning("with shadow=true no command takes effect, and advice that is repeated counts each time")
    scheduler = Scheduler(scenario.stations, policy or load_policy(settings.policy), settings)
    scheduler.submit(*scenario.events())
    while result := scheduler.step():
        yield result
        if settings.acks.enabled:
            scheduler.submit(Acks.of(id=[command.id for command in result.commands], status="completed"))
