"""The exchange's answers to all regions' reports on one tick."""

from dataclasses import replace

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.model.backhaul import Backhaul
from pdma_stream.scheduler.regions import cloud_shares
from pdma_stream.scheduler.regions.lending import Lending
from pdma_stream.scheduler.regions.messages import Grants, Report
from pdma_stream.scheduler.regions.paths import paths_for
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.snapshot import known_only
from pdma_stream.scheduler.state.state import State
from pdma_stream.settings import Settings


def answers_to(reports: list[Report], network: Network, settings: Settings) -> dict[str, Grants]:
    """A message for each region. One that has not reported neither lends nor borrows."""
    time, late = reports[0].time, sorted(set(network.regions) - {report.sender for report in reports})
    answers = {name: Grants(time, late, [], [], []) for name in network.regions}
    cloud_shares.share_out(reports, answers)
    if not any(report.requests or report.needing_paths for report in reports):
        return answers
    network, next_time = network.undivided(), time + settings.time.interval_s
    for report in reports:
        network.set_links(known_only(report.links, network))
    if any(report.requests for report in reports):
        lending = Lending(network, settings, next_time, reports)
        lending.answer(answers, is_complete=not late)
        backhaul = lending.backhaul
    else:
        backhaul = State(network, settings).backhaul(next_time)
    if not network.is_large:
        return answers
    return {name: _with_paths(answer, name, reports, network, backhaul) for name, answer in answers.items()}


def _with_paths(
    answer: Grants, name: str, reports: list[Report], network: Network, backhaul: Backhaul
) -> Grants:
    region = network.regions.index(name)
    granted = np.array([grant.server for grant in answer.granted if grant.owner == name], object)
    ids = [granted, *(report.needing_paths[name] for report in reports if name in report.needing_paths)]
    wanted = np.unique(network.renumbering(np.concatenate(ids)))
    wanted, is_near = wanted[wanted != NONE], network.surroundings.of(region)
    a, b = paths_for(network, backhaul, region, wanted)
    named = np.unique(np.concatenate([a, b, wanted]))
    return replace(
        answer, stations=network.stations[named[~is_near[named]]], paths=network.links_between(a, b)
    )
