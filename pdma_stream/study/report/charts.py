"""The charts of a comparison, or of one run."""

from collections.abc import Mapping, Sequence
from datetime import UTC

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import LogLocator

from pdma_stream.study.labels import label_of
from pdma_stream.study.report.history import Timeline
from pdma_stream.study.report.page import Html, inline_svg
from pdma_stream.study.report.runs import PERCENTILES, Outcome
from pdma_stream.study.report.style import INK, Look, add_legend, chart, looks_of, plain_numbers

Outcomes = Mapping[str, Outcome]

_BOUND = Look(INK, "", "line-bound", linestyle="--")
_WIDE_RATIO = 50
_OVER_TIME = {
    "delay_ms": "Mean delay (ms)",
    "migration_km": "Migration cost (km per tick)",
    "overloaded_servers": "Overloaded servers",
}


def trade_off(outcomes: Outcomes, bound: Sequence[tuple[float, float]] = ()) -> Html:
    looks = looks_of(outcomes)
    with chart(1, 2, height_in=3.9) as (figure, panels):
        for axes, name in zip(panels, ("delay_ms", "overloaded_servers"), strict=True):
            for policy, outcome in outcomes.items():
                costs, values = outcome.values("migration_km"), outcome.values(name)
                if values:
                    x, y = np.mean(costs), np.mean(values)
                    colour, gid = looks[policy].color, looks[policy].gid
                    axes.plot([min(costs), max(costs)], [y, y], color=colour, gid=gid)
                    axes.plot([x, x], [min(values), max(values)], color=colour, gid=gid)
                    axes.plot(
                        x, y, **looks[policy]._asdict(), markersize=9, mec="white", clip_on=False, zorder=3
                    )
            axes.set(title=label_of(name).heading, xlabel=label_of("migration_km").heading)
            # The policies set the width, however far the bound goes on.
            axes.set_xlim(0, axes.dataLim.x1 * 1.06 if axes.dataLim.x1 > 0 else 1)
            if bound and name == "delay_ms":
                look = _BOUND if len(bound) > 1 else _BOUND._replace(marker="_")
                axes.plot(*zip(*bound, strict=True), **look._asdict(), markersize=14)
            _fit(axes, "y", may_be_log=name == "delay_ms")
            plain_numbers(axes.xaxis)
        add_legend(figure, looks | ({"bound on delay": _BOUND} if bound else {}))
    return inline_svg(figure, "Each policy's mean delay and overloaded servers against its migration cost")


def trade_off_by_tick(policy: str, line: Timeline) -> Html:
    """For a single run, whose totals would be a lone dot."""
    colour, marker, *_ = looks_of([policy])[policy]
    with chart(1, 2) as (figure, panels):
        for axes, name in zip(panels, ("delay_ms", "overloaded_servers"), strict=True):
            costs, values = line.figures["migration_km"], line.figures[name]
            axes.plot(costs, values, marker, color=colour, alpha=0.5, markeredgewidth=0, clip_on=False)
            axes.set(title=_OVER_TIME[name], xlabel=_OVER_TIME["migration_km"])
            _fit(axes, "x", may_be_log=False)
            _fit(axes, "y", may_be_log=name == "delay_ms")
    return inline_svg(figure, "Each tick's mean delay and overloaded servers against its migration cost")


def distributions(outcomes: Outcomes) -> Html:
    looks, tail = looks_of(outcomes), PERCENTILES >= 90
    with chart(1, 2) as (figure, (whole, slowest)):
        for n, (policy, outcome) in enumerate(outcomes.items()):
            delays_ms, look = outcome.details.delay_percentiles_ms, looks[policy]._asdict()
            whole.plot(delays_ms, PERCENTILES, **look, markevery=(3 + n % 8, 8), markersize=5)
            slowest.plot(delays_ms[tail], 100 - PERCENTILES[tail], **look, markevery=(n % 3, 3), markersize=5)
        whole.set(title="Share at or below a delay (%)", ylim=(0, 101))
        slowest.set(title="The slowest tenth: share above a delay (%)", ylim=(0.09, 11), yscale="log")
        slowest.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        plain_numbers(slowest.yaxis)
        for axes in (whole, slowest):
            axes.set_xlabel("Delay (ms)")
            _fit(axes, "x", may_be_log=True)
        add_legend(figure, looks)
    return inline_svg(figure, "The distribution of each policy's delays, and its tail")


def over_time(outcomes: Outcomes, interval_s: int) -> Html:
    looks = looks_of(outcomes)
    with chart(3, height_in=7.2, sharex=True) as (figure, panels):
        for axes, (name, title) in zip(panels, _OVER_TIME.items(), strict=True):
            for n, (policy, outcome) in enumerate(outcomes.items()):
                line = outcome.details.timeline
                step_s, apart = interval_s * line.ticks_per_point, max(1, len(line.time) // 8)
                # No line is drawn across a silence in the feed.
                gaps = np.flatnonzero(np.diff(line.time) > 5 * step_s) + 1
                time = np.insert(line.time, gaps, line.time[gaps]).astype("datetime64[s]")
                axes.plot(
                    time,
                    np.insert(line.figures[name], gaps, np.nan),
                    **looks[policy]._asdict(),
                    markevery=(n * apart // len(outcomes), apart),
                    markersize=5,
                    linewidth=1.1,
                    clip_on=False,  # A line at zero stays whole.
                    zorder=4 - n / len(outcomes),
                )
            axes.set_title(title)
            _fit(axes, "y", may_be_log=name == "delay_ms")
        ends = np.array([line.time[0] - step_s, line.time[-1] + step_s]).astype("datetime64[s]")
        locator = AutoDateLocator(tz=UTC, minticks=3)  # type: ignore[no-untyped-call]
        axes.set(xlim=ends, xlabel="Time (UTC)")
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=UTC))  # type: ignore[no-untyped-call]
        add_legend(figure, looks)
    return inline_svg(figure, "Mean delay, migration cost and overloaded servers, tick by tick")


def _fit(axes: Axes, which: str, *, may_be_log: bool) -> None:
    """From zero, unless the values lie so far apart that only a logarithmic axis shows them all."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_data_interval()
    if may_be_log and low > 0 and high > _WIDE_RATIO * low:
        axes.set(**{f"{which}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_label_text(f"{axis.get_label_text()}, log scale".removeprefix(", "))
    else:
        axes.set(**{f"{which}lim": (0, high * 1.08 if high > 0 else 1)})
    plain_numbers(axis)
