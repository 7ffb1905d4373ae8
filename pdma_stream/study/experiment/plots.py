"""Delay, migration cost and overloaded servers along a sweep."""

import numpy as np
from matplotlib.figure import Figure

from pdma_stream.study.experiment.design import SERVERS, THRESHOLD, TOPOLOGIES, USERS
from pdma_stream.study.experiment.outcome import Outcome
from pdma_stream.study.report.style import add_legend, chart, looks_of, plain_numbers

SWEEP_LABELS = {THRESHOLD: "Distance threshold (m)", SERVERS: "Servers", USERS: "Users"}
_PLOTTED = {
    "delay_ms": "Mean delay (ms)",
    "migration_km": "Migration cost (km)",
    "overloaded_servers": "Overloaded servers",
}


def plot_sweep(outcome: Outcome, sweep: str) -> Figure:
    """A row for each topology, and a column for each figure."""
    looks, points = looks_of(outcome.policies), outcome.points(sweep)
    # Policies stand a little apart, so that no interval hides another.
    gap = 0.06 * (points[-1] - points[0]) / len(looks)
    places = {policy: np.add(points, gap * (n - (len(looks) - 1) / 2)) for n, policy in enumerate(looks)}
    panels = [(topology, name) for topology in TOPOLOGIES for name in _PLOTTED]
    with chart(len(TOPOLOGIES), len(_PLOTTED), height_in=6.2) as (figure, all_axes):
        for axes, (topology, name) in zip(all_axes, panels, strict=True):
            costs = []
            for policy, look in looks.items():
                estimates = [outcome.estimate(name, sweep, point, topology, policy) for point in points]
                means, margins = zip(*estimates, strict=True)
                spans = [[estimate.margin_below for estimate in estimates], margins]
                drawn = axes.errorbar(
                    places[policy], means, spans, markersize=4, elinewidth=1, **look._asdict()
                )
                for part in drawn.get_children():
                    part.set_gid(look.gid)
                costs += [mean for mean in means if mean > 0]
            if name == "migration_km" and costs and max(costs) > 30 * min(costs) and max(costs) > 100:
                least = 10 ** max(0, np.floor(np.log10(min(costs))))
                axes.set_yscale("symlog", linthresh=least, linscale=0.5)  # Logarithmic, with a place for 0.
                decades = np.arange(np.log10(least), np.log10(2 * max(costs)))
                axes.set_yticks([0, *10**decades])
                axes.set_ylim(-least / 20, 2 * max(costs))
            elif axes.get_ylim()[1] < 1:
                axes.set_ylim(-0.05, 1)
            axes.set(title=f"{_PLOTTED[name]}, {topology}", xlabel=SWEEP_LABELS[sweep], xticks=points)
            plain_numbers(axes.yaxis)
        add_legend(figure, looks)
    return figure
