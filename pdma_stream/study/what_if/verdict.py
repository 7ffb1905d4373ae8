"""What would have been gained, at what cost, and how far to trust that."""

from collections.abc import Iterator, Mapping

import numpy as np

from pdma_stream.notation import counted, listed, utc
from pdma_stream.settings import Settings
from pdma_stream.study.labels import label_of
from pdma_stream.study.report.runs import Seeds, Summary, mean_of
from pdma_stream.study.report.verdict import left_out_of_delays, named_policy, ranked_by, sentences
from pdma_stream.study.what_if.moves import reported_moves
from pdma_stream.study.what_if.recording import AS_RUN, Recording
from pdma_stream.study.what_if.restarts import Relocated
from pdma_stream.traces.folder import RECORDED_LOSSES, RECORDED_SETTINGS

_DELAY = label_of("delay_ms")
_FEW_PROBES = 0.05  # A sample from just before a move may look like one.


def verdict(
    seeds: Seeds, recording: Recording, settings: Settings, restarts: Mapping[str, Relocated] | None = None
) -> list[str]:
    """In paragraphs. If the delays are made up, the first says so. `restarts` has each policy's count."""
    real = mean_of(seeds[AS_RUN])
    unpaid_ms = _unpaid_ms(real, recording, settings)
    seeds = {**seeds, AS_RUN: [_slower_by(unpaid_ms, summary) for summary in seeds[AS_RUN]]}
    means = {policy: mean_of(summaries) for policy, summaries in seeds.items()}
    policies = [policy for policy in ranked_by(means, "delay_ms") if policy != AS_RUN]
    made_up, counts = _why_made_up(recording, settings), restarts or {}
    paragraphs = [[f"this answer means nothing: {made_up}"] if made_up else []]
    if real["delay_ms"] is None or not policies:
        paragraphs.append(
            [f"no user was served {'as run' if policies else 'by any policy'}, so nothing can be compared"]
        )
    else:
        best, role = policies[0], ", the fastest policy," if len(policies) > 1 else ""
        gain_ms = real["delay_ms"] + unpaid_ms - (means[best]["delay_ms"] or 0)
        no_gain = "" if gain_ms > 0 else "none of these policies would have been faster"
        paragraphs.append([*_as_run(real, means[AS_RUN]), no_gain, *_gain(best, role, seeds, counts)])
        if settings.policy in policies[1:]:
            paragraphs.append(list(_gain(settings.policy, ", the policy of the settings,", seeds, counts)))
        paragraphs.append(list(_trust(real, gain_ms, recording, settings, is_made_up=bool(made_up))))
    shown = {policy: means[policy] for policy in (AS_RUN, *policies[:1], settings.policy) if policy in means}
    paragraphs.append([left_out_of_delays(shown), *_flaws(recording, settings)])
    return list(filter(None, map(sentences, paragraphs)))


def _unpaid_ms(real: Summary, recording: Recording, settings: Settings) -> float:
    """As in a shadow run's own figures, a move that only a report shows adds no delay. A policy's does."""
    covered = (real["users"] or 0) * (real["ticks"] or 0) * (1 - (real["uncovered_share"] or 0))
    moves = len(reported_moves(recording, settings.timeout_s).user)
    return moves * settings.delay.migration_ms / max(covered - (real["unserved"] or 0), 1)


def _slower_by(ms: float, summary: Summary) -> Summary:
    delays = {name: summary.get(name) for name in ("delay_ms", "felt_delay_ms")}
    return {**summary, **{name: delay + ms for name, delay in delays.items() if delay is not None}}


def _as_run(real: Summary, charged: Summary) -> Iterator[str]:
    shown, compared = _DELAY.amount(real["delay_ms"]), _DELAY.amount(charged["delay_ms"])
    yield f"as run, the mean delay was {shown}, with {_cost(real)}"
    if compared != shown:
        yield f"gains count from {compared}, which charges those moves the same delay as a policy's"


def _cost(mean: Summary) -> str:
    gb, downtime_s = mean["moved_gb"] or 0, mean["downtime_s"]
    cost = (
        f"{counted(round(mean['migrations'] or 0), 'move')} and {gb:,.{1 if 0 < gb < 100 else 0}f} GB moved"
    )
    return f"{cost} ({label_of('downtime_s').amount(downtime_s)} of downtime)" if downtime_s else cost


def _gain(policy: str, role: str, seeds: Seeds, restarts: Mapping[str, Relocated]) -> Iterator[str]:
    real, mean = mean_of(seeds[AS_RUN]), mean_of(seeds[policy])
    yield (
        f"under {named_policy(policy)}{role} it would have been {_DELAY.amount(mean['delay_ms'])}, "
        f"{_change(real['delay_ms'], mean['delay_ms'])}, with {_cost(mean)}"
    )
    if real.get("felt_delay_ms") and mean.get("felt_delay_ms"):
        yield f"in felt delay, there is {_change(real['felt_delay_ms'], mean['felt_delay_ms'])}"
    count, new = restarts.get(policy, Relocated())
    if new:
        yield f"it starts {counted(new, 'new service')} on another server than the platform did, with no move"
    if count:
        yield (
            f"it also restarts {counted(count, 'service')} on another server, where the real one ran on, "
            "as after its user's silence"
        )
        yield "that loses state and counts as no move; raise time.presence_s to see the gain without it"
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
    if recording.probe_share() < _FEW_PROBES:
        yield "clients hardly probed other sites, so nothing checks the delays where a policy went"
    elif gain_ms > 0 and not is_made_up:
        yield (
            "the gain is larger than that error"
            if gain_ms > error_ms
            else "the gain is within that error, so do not rely on it"
        )
    if measured_ms is not None:
        yield "a policy's measured round trips leave out the services that it moved, so prove nothing"


def _unplaced_at_start(recording: Recording) -> int:
    """Of the first tick's users, those with neither a placement nor a command by then."""
    positions, first = recording.scenario.positions, recording.ticks[0]
    known = {
        *recording.start().user.tolist(),
        *recording.commands.user[recording.commands.time <= first].tolist(),
    }
    return len(set(positions.user[positions.time < first].tolist()) - known)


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
    elif count := _unplaced_at_start(recording):
        yield (
            f"no server is known at the start for {counted(count, 'user')}, whom a policy places at no cost; "
            "if their reports came late, begin later with --from"
        )
    if count := int(((commands.action == "migrate") & np.isin(commands.ack, ("failed", "none"))).sum()):
        yield f"as run, {counted(count, 'move')} failed or got no answer, while a policy's moves all succeed"
    if recording.incomplete:
        topics = listed(recording.incomplete, 10)
        yield f"messages of {topics} had expired or could not be read; see {RECORDED_LOSSES}"
    if recording.other_settings:
        names = listed(recording.other_settings)
        yield f"the deployment ran with another {names}; its settings are in {RECORDED_SETTINGS}"
