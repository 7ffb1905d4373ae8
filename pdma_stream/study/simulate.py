"""The scheduler over files."""

import logging
from collections.abc import Iterator, Mapping
from os import PathLike

from pdma_stream.errors import quoted
from pdma_stream.events import Acks
from pdma_stream.model.results import TickResult
from pdma_stream.notation import counted, utc
from pdma_stream.scheduler.plan import Policy
from pdma_stream.scheduler.state.attachment import MOST_COVERAGES
from pdma_stream.settings import Settings
from pdma_stream.study.scheduler import Scheduler
from pdma_stream.traces.load import load_scenario
from pdma_stream.traces.scenario import Scenario

log = logging.getLogger(__name__)

_BY_CHANCE = 0.01
"""On full servers, a tick's last moves free some memory that no policy could have used."""


def simulate(
    scenario: Scenario | str | PathLike[str],
    settings: Settings | None = None,
    policy: Policy | str | None = None,
) -> Iterator[TickResult]:
    """Each tick of a scenario or its folder. With acks on, every move is answered at its expected end."""
    if isinstance(settings, str | Policy):
        raise TypeError("the second argument is the settings; give the policy as policy=...")
    if isinstance(settings, Mapping):
        raise TypeError("the settings are an object; give Settings(**your_dictionary)")
    settings = settings or Settings()
    if isinstance(scenario, str | PathLike):
        scenario = load_scenario(scenario, settings)
    if settings.shadow:
        log.warning("with shadow=true no command takes effect, and advice that is repeated counts each time")
    policy = policy or settings.policy
    name = policy if isinstance(policy, str) else type(policy).__name__
    scheduler = Scheduler(scenario.stations, policy, settings)
    scheduler.submit(*scenario.events())
    first_region = scenario.stations.regions()[0]
    covered = unplaced = misplaced = last_time = 0
    while result := scheduler.step():
        covered += result.figures.served + result.figures.unserved
        unplaced += result.unplaced_despite_room
        misplaced, last_time = misplaced + result.misplaced, result.figures.time
        _warn_of_refusals(result, first_region, name)
        yield result
        if settings.acks.enabled:
            ends = [command.time + (command.duration_s or 0) for command in result.commands]
            scheduler.submit(
                Acks.of(id=[command.id for command in result.commands], status="completed", time=ends)
            )
    if unseen := int((scenario.controls.time >= last_time).sum()):
        log.warning("no tick has seen %s, since no position is as late", counted(unseen, "control"))
    if misplaced:
        log.warning(
            "in %s user-ticks, the coordinates were over %d times radio.coverage_m from the position's "
            "station; the station was believed",
            f"{misplaced:,}",
            MOST_COVERAGES,
        )
    if unplaced > _BY_CHANCE * covered:
        log.warning(
            "the policy %s left users without a service in %s user-ticks though a server had room; "
            "they count in no delay, and are in plan.new",
            name,
            f"{unplaced:,}",
        )


def _warn_of_refusals(result: TickResult, first_region: str, policy: str) -> None:
    """Every region answers a freeze or a resume, and all alike. So only the first one's is told."""
    for outcome in result.outcomes:
        if outcome.refusal and (outcome.user or outcome.server or result.figures.region == first_region):
            named = " ".join(quoted(name) for name in (outcome.user, outcome.server) if name)
            what = f"{outcome.action} {named}".strip()
            log.warning("under %s, `%s` of %s was refused: %s", policy, what, utc(outcome.time), outcome.why)
