"""What a report's figures come to, in two or three sentences."""

from collections.abc import Iterable, Sequence

from pdma_stream.scheduler.figures import MANY_UNCOVERED
from pdma_stream.study.labels import label_of
from pdma_stream.study.report.runs import Seeds, Summary, mean_of, values_of

EQUAL_COST_RATIO = 1.1
MANY_UNSERVED = 0.01

_DELAY, _COST = label_of("delay_ms"), label_of("migration_km")


def verdict(seeds: Seeds) -> str:
    means = {policy: mean_of(summaries) for policy, summaries in seeds.items()}
    ranked = ranked_by(means, "delay_ms")
    if not ranked:
        return sentences(["no user was served, so there is no delay to compare", left_out_of_delays(means)])
    if len(ranked) == 1:
        delay, cost = _alone(ranked[0], seeds[ranked[0]]), _cost_alone(means[ranked[0]])
    else:
        delay, named = _lead(ranked, seeds, means)
        cost = _costs(named, means)
    gain, left_out = _left_to_gain(ranked[0], means[ranked[0]]), left_out_of_delays(means)
    if gain and left_out:
        return sentences([delay, f"{cost}; {gain}", left_out])
    return sentences([delay, cost, gain, left_out])


def ranked_by(means: dict[str, Summary], figure: str) -> list[str]:
    values = {policy: value for policy, mean in means.items() if (value := mean.get(figure)) is not None}
    return sorted(values, key=values.__getitem__)


def _alone(policy: str, summaries: Sequence[Summary]) -> str:
    mean, delays = mean_of(summaries), values_of(summaries, "delay_ms")
    text = f"the mean delay under {named_policy(policy)} is {_DELAY.amount(mean['delay_ms'])}"
    if (low := _DELAY.number(min(delays))) != (high := _DELAY.number(max(delays))):
        text += f" ({low} to {high} over {len(delays)} seeds)"
    if (felt := mean.get("felt_delay_ms")) is not None:
        text += f", or {_DELAY.amount(felt)} when a move takes a tick"
    return text


def _cost_alone(mean: Summary) -> str:
    return f"its migration cost is {_COST.amount(mean.get('migration_km'))}"


def _lead(ranked: list[str], seeds: Seeds, means: dict[str, Summary]) -> tuple[str, list[str]]:
    """Who is fastest and how surely, and the policies that this names."""
    delays = {policy: _DELAY.amount(means[policy]["delay_ms"]) for policy in ranked}
    leader = ranked[0]
    tied = [policy for policy in ranked if delays[policy] == delays[leader]]
    behind = ranked[len(tied) :]
    close = [policy for policy in behind if _is_ever_as_fast(seeds[policy], seeds[leader])]
    others = [policy for policy in behind if policy in (behind[0], "pdma", *close)]

    who = (
        f"a tie between {_listed(map(named_policy, tied))}"
        if len(tied) > 1
        else f"that of {named_policy(leader)}"
    )
    text = f"the least mean delay, {delays[leader]}, is {who}"
    if others:
        text += f", against {_listed(f'{delays[policy]} for {named_policy(policy)}' for policy in others)}"
        count = len(seeds[leader])
        every = "both seeds" if count == 2 else f"all {count} seeds"
        if close:
            text += f", but the lead over {_listed(close)} does not hold on {every}"
        elif count == 1:
            text += ", on one seed only"
        elif len(tied) == 1:
            text += f", and the lead holds on {every}"
    felt = {
        policy: _DELAY.amount(means[policy]["felt_delay_ms"]) for policy in ranked_by(means, "felt_delay_ms")
    }
    if (first := next(iter(felt), None)) and felt[first] not in map(felt.get, tied):
        text += f"; when a move takes a tick, {named_policy(first)} is fastest, at {felt[first]}"
    return text, tied + others


def _is_ever_as_fast(rival: Sequence[Summary], leader: Sequence[Summary]) -> bool:
    """Seed by seed, since a seed gives every policy the same sizes and links."""
    pairs = ((ours["delay_ms"], theirs["delay_ms"]) for ours, theirs in zip(leader, rival, strict=True))
    return any(theirs is not None and (ours is None or theirs <= ours) for ours, theirs in pairs)


def _costs(named: list[str], means: dict[str, Summary]) -> str:
    km = {policy: means[policy].get("migration_km") or 0 for policy in named}
    least, most = min(km.values()), max(km.values())
    if not most:
        return "none of these has any migration cost"
    listed = _listed(f"{_COST.amount(cost)} for {policy}" for policy, cost in km.items())
    if most <= EQUAL_COST_RATIO * least:
        return f"their migration costs are about equal: {listed}"
    if km[named[0]] > EQUAL_COST_RATIO * least:
        return f"their migration costs are unequal, so this is not like for like: {listed}"
    if [policy for policy in named if km[policy] == least] == named[:1]:
        return f"of these, {named[0]} also has the least migration cost: {listed}"
    return f"their migration costs are unequal: {listed}"


def _left_to_gain(policy: str, mean: Summary) -> str:
    delay, bound = mean["delay_ms"], mean.get("bound_delay_ms")
    if not delay or bound is None:
        return ""
    gap = max(round(delay, 1) - round(bound, 1), 0)  # Of the figures as they are shown.
    return (
        f"at {policy}'s migration cost no policy could go below {_DELAY.amount(bound)}, "
        f"which leaves at most {_DELAY.amount(gap)} ({gap / delay:.0%}) to gain"
    )


def left_out_of_delays(means: dict[str, Summary]) -> str:
    groups = []
    uncovered = max(mean.get("uncovered_share") or 0 for mean in means.values())
    if uncovered >= MANY_UNCOVERED:
        groups.append(f"the {uncovered:.0%} of users who are out of coverage")
    shares = {policy: _unserved_share(mean) for policy, mean in means.items()}
    if many := [f"{share:.0%} under {policy}" for policy, share in shares.items() if share >= MANY_UNSERVED]:
        groups.append(f"the covered users who are unserved ({_listed(many)})")
    return f"the delays leave out {_listed(groups)}" if groups else ""


def _unserved_share(mean: Summary) -> float:
    present = (mean.get("users") or 0) * (mean.get("ticks") or 0)
    covered = present * (1 - (mean.get("uncovered_share") or 0))
    return (mean.get("unserved") or 0) / covered if covered else 0


def named_policy(policy: str) -> str:
    return "chera (an approximation)" if policy == "chera" else policy


def _listed(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def sentences(clauses: Iterable[str]) -> str:
    return " ".join(f"{clause[0].upper()}{clause[1:]}." for clause in clauses if clause)
