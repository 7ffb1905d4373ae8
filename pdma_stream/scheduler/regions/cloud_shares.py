"""All regions use a cloud without asking. Where its size is limited, each gets a share of the free room."""

import numpy as np

from pdma_stream._kernels.capacity import MEMORY_SLACK_GB
from pdma_stream.arrays import Ints
from pdma_stream.scheduler.costs import Costs
from pdma_stream.scheduler.regions.messages import Grants, Need, Report
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.state import State


def _limited(network: Network) -> Ints:
    stations, clouds = network.stations, network.clouds
    return clouds[np.isfinite(stations.memory_gb[clouds]) | np.isfinite(stations.mips[clouds])]


def cloud_use(state: State, costs: Costs) -> dict[str, list[float]]:
    """`Report.clouds`."""
    network, use = state.network, {}
    for cloud in _limited(network).tolist():
        offered_gb = network.stations.memory_gb.item(cloud) - network.workload_gb.item(cloud)
        used_gb = offered_gb - costs.capacity.free_gb.item(cloud) if offered_gb < np.inf else 0.0
        mips = costs.capacity.load_mips.item(cloud) - network.background_mips.item(cloud)
        use[network.stations.id[cloud]] = [used_gb, mips, offered_gb]
    return use


def share_out(reports: list[Report], answers: dict[str, Grants]) -> None:
    """Services that need a server come first, then those on a device that an equal share would not hold.

    The rest is divided equally. While a region is late, nobody knows what is free, so nobody gets any.
    """
    clouds = sorted({cloud for report in reports for cloud in report.clouds})
    wishes = _wishes(reports) if clouds else []
    for cloud in clouds:
        use = {report.sender: report.clouds[cloud] for report in reports if cloud in report.clouds}
        used_gb, mips, offered_gb = np.array(list(use.values())).T
        free_gb = max(0.0, float(offered_gb.min() - used_gb.sum()))
        if len(use) < len(answers) and free_gb < np.inf:
            free_gb = 0.0
        needed_gb = dict.fromkeys(answers, 0.0)
        for owner, gb, is_pressing in wishes:
            if gb <= free_gb + MEMORY_SLACK_GB and (is_pressing or gb > free_gb / len(answers)):
                needed_gb[owner], free_gb = needed_gb[owner] + gb, free_gb - gb
        for name, answer in answers.items():
            others_mips = float(mips.sum()) - (use[name][1] if name in use else 0.0)
            answer.clouds[cloud] = [needed_gb[name] + free_gb / len(answers), max(0.0, others_mips)]


def _wishes(reports: list[Report]) -> list[tuple[str, float, bool]]:
    """The owner and the GB of each asking service that a cloud might take, and whether it needs a server."""
    wishes: list[tuple[str, float, bool]] = []
    for requests in (report.requests for report in reports if report.requests):
        is_pressing = requests["need"] < Need.GAIN
        rows = is_pressing | (requests.get("host", "") == "")
        columns = requests["owner"], requests["memory_gb"], is_pressing
        wishes += zip(*(column[rows].tolist() for column in columns), strict=True)
    return sorted(wishes, key=lambda wish: not wish[2])


def take_shares(state: State, grants: Grants | None) -> None:
    """Before a tick. Until the exchange has heard of a cloud, a share is an equal part of the whole."""
    network, shares_gb = state.network, {}
    for cloud in _limited(network).tolist():
        name = network.stations.id[cloud]
        first = [(network.stations.memory_gb[cloud] - network.workload_gb[cloud]) / len(network.regions), 0.0]
        shares_gb[name], network.others_mips[cloud] = grants.clouds.get(name, first) if grants else first
    state.cloud_shares_gb = shares_gb
