"""What would have been gained, at what cost, and how far to trust that."""

from collections.abc import Iterator

import numpy as np

from pdma_stream.notation import counted, listed, utc
from pdma_stream.settings import Settings
from pdma_stream.study.labels import label_of
from pdma_stream.study.report.runs import Seeds, Summary, mean_of
from pdma_stream.study.report.verdict import left_out_of_delays, named_policy, ranked_by, sentences
from pdma_stream.study.what_if.recording import AS_RUN, Recording
from pdma_stream.traces.folder import RECORDED_LOSSES, RECORDED_SETTINGS

_DELAY = label_of("delay_ms")


def verdict(seeds: Seeds, recording: Recording, settings: Settings) -> list[str]:
    """In paragraphs. If the delays are made up, the first says so."""
    means = {policy: mean_of(summaries) for policy, summaries in seeds.items()}
    real, policies = means[AS_RUN], [policy for policy in ranked_by(means, "delay_ms") if policy != AS_RUN]
    made_up = _why_made_up(recording, settings)
    paragraphs = [[f"this answer means nothing: {made_up}"] if made_up else []]
    if real["delay_ms"] is None or not policies:
        paragraphs.append(
            [f"no user was served {'as run' if policies else 'by any policy'}, so nothing can be compared"]
        )
    else:
        best = policies[0]
        gain_ms = real["delay_ms"] - (means[best]["delay_ms"] or 0)
        no_gain = "" if gain_ms > 0 else "none of these policies would have been faster"
        paragraphs.append([_as_run(real), no_gain, *_gain(best, ", the fastest policy,", seeds)])
        if settings.policy in policies[1:]:
            paragraphs.append(list(_gain(settings.policy, ", the policy of the settings,", seeds)))
        paragraphs.append(list(_trust(real, gain_ms, recording, settings, is_made_up=bool(made_up))))
    shown = {policy: means[policy] for policy in (AS_RUN, *policies[:1], settings.policy) if policy in means}
    paragraphs.append([left_out_of_delays(shown), *_flaws(recording, settings)])
    return list(filter(None, map(sentences, paragraphs)))


def _as_run(real: Summary) -> str:
    return f"as run, the mean delay was {_DELAY.amount(real['delay_ms'])}, with {_cost(real)}"


def _cost(mean: Summary) -> str:
    gb, downtime_s = mean["moved_gb"] or 0, mean["downtime_s"]
    cost = (
        f"{counted(round(mean['migrations'] or 0), 'move')} and {gb:,.{1 if 0 < gb < 100 else 0}f} GB moved"
    )
    return f"{cost} ({label_of('downtime_s').amount(downtime_s)} of downtime)" if downtime_s else cost


def _gain(policy: str, role: str, seeds: Seeds) -> Iterator[str]:
    real, mean = mean_of(seeds[AS_RUN]), mean_of(seeds[policy])
    yield (
        f"under {named_policy(policy)}{role} it would have been {_DELAY.amount(mean['delay_ms'])}, "
        f"{_change(real['delay_ms'], mean['delay_ms'])}, with {_cost(mean)}"
    )
    if real.get("felt_delay_ms") and mean.get("felt_delay_ms"):
        yield f"when a move takes a tick, that is {_change(real['felt_delay_ms'], mean['felt_delay_ms'])}"
    pairs = [
        (ran["delay_ms"], run["delay_ms"]) for ran, run in zip(seeds[AS_RUN], seeds[policy], strict=True)
    ]
    gains = [ran - run for ran, run in pairs if ran is not None and run is not None]
    if gains and (low := _DELAY.number(min(gains))) != (high := _DELAY.number(max(gains))):
        yield f"over {len(gains)} seeds, the gain in mean delay runs from {low} to {high} ms"


def _change(before_ms: float | None, after_ms: float | None) -> str:
    gain_ms = round(before_ms or 0, 1) - round(after_ms or 0, 1)  # Of the figures as they are shown.
    if not gain_ms:
        return "no gain"
    share = f" ({abs(gain_ms) / before_ms:.0%})" if before_ms else ""
    return f"a {'gain' if gain_ms > 0 else 'loss'} of {_DELAY.amount(abs(gain_ms))}{share}"


def _first_link_time(recording: Recording) -> float:
    """A link to a cloud says nothing of those between the edge's stations."""
    links = recording.scenario.stations.edge_links(recording.scenario.links)
    return float(np.nan_to_num(links.time).min(initial=np.inf))


def _why_made_up(recording: Recording, settings: Settings) -> str:
    if _first_link_time(recording) < recording.ticks[-1]:
        return ""
    has_samples = bool(len(recording.scenario.latencies))
    if settings.network.is_measured:
        return (
            ""
            if has_samples
            else "there are neither links nor latencies, so delays are made up from distance"
        )
    cure = "set network.delays=measured to go by the latencies" if has_samples else "send links or latencies"
    return f"the links are made up, as none was recorded; {cure}"


def _trust(
    real: Summary, gain_ms: float, recording: Recording, settings: Settings, *, is_made_up: bool
) -> Iterator[str]:
    is_measured = settings.network.is_measured
    if (error_ms := real.get("estimate_error_ms")) is None:
        if not is_made_up:
            basis = "estimates" if is_measured else "the model's, over the recorded links"
            yield f"all these delays are {basis}, and no client's measurement checks them"
        return
    error = f"the estimate was wrong by {_DELAY.amount(error_ms)} on average"
    if (measured_ms := real.get("measured_ms")) is not None:
        error = f"clients measured round trips of {_DELAY.amount(measured_ms)} as run, and {error}"
    yield error
    if gain_ms > 0 and not is_made_up:
        yield (
            "the gain is larger than that error"
            if gain_ms > error_ms
            else "the gain is within that error, so do not rely on it"
        )
    if not recording.scenario.latencies.given("server").any():
        yield "no client probed another site, so the error may be larger on the servers that a policy chose"


def _flaws(recording: Recording, settings: Settings) -> Iterator[str]:
    ticks, placements = recording.ticks, recording.scenario.placements
    if not settings.network.is_measured and ticks[0] <= (time := _first_link_time(recording)) < ticks[-1]:
        yield f"links are made up until {utc(time)}, and that part means nothing; cut it with --from"
    commands = recording.commands_in_period()
    time = placements.time[placements.given("server")].min()
    # A run that placed its services itself began from nothing too.
    if time >= ticks[0] and not (commands.time <= ticks[0]).any():
        yield f"no placement is known before {utc(time)}, so the policies start from nothing"
        yield f"to start from the first placements, give --from {time - time % recording.interval_s:.0f}"
    if count := int(((commands.action == "migrate") & np.isin(commands.ack, ("failed", "none"))).sum()):
        yield f"as run, {counted(count, 'move')} failed or got no answer, while a policy's moves all succeed"
    if recording.incomplete:
        topics = listed(recording.incomplete, 10)
        yield f"messages of {topics} had expired or could not be read; see {RECORDED_LOSSES}"
    if recording.other_settings:
        names = listed(recording.other_settings)
        yield f"the deployment ran with another {names}; give its {RECORDED_SETTINGS} as --config"
