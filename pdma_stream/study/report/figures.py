"""The table of each policy's figures, with the best of each column marked."""

from collections.abc import Mapping

from pdma_stream.study.labels import label_of, worth_showing
from pdma_stream.study.report.page import Html, element, join, table
from pdma_stream.study.report.runs import Seeds, Summary, mean_of, values_of

BEST_NOTE = "A star marks the best, which is the least, of each column in which the policies differ."
_OF_THE_SCENARIO = ("ticks", "users", "uncovered_share")


def presence(mean: Summary) -> str:
    """The figures that no policy changes, which the table leaves out."""
    if mean.get("users") is None:
        return ""
    users, uncovered = (label_of(name).number(mean.get(name)) for name in ("users", "uncovered_share"))
    return f"On average {users} users are present, and {uncovered} of them are uncovered."


def figures_table(seeds: Seeds) -> Html:
    means = {policy: mean_of(summaries) for policy, summaries in seeds.items()}
    every = worth_showing(means.values())
    names = [name for name in every if name not in _OF_THE_SCENARIO]
    best = {name: best_of(name, {policy: mean.get(name) for policy, mean in means.items()}) for name in names}

    def cell(policy: str, name: str) -> Html:
        number, values = label_of(name).number, values_of(seeds[policy], name)
        parts = [marked(number(means[policy].get(name)), is_best=policy in best[name])]
        if len(values) > 1 and (low := number(min(values))) != (high := number(max(values))):
            parts.append(element("small", f"{low}–{high}"))
        return join(parts)

    rows = ([policy, *(cell(policy, name) for name in names)] for policy in seeds)
    return table(["Policy", *(label_of(name).heading for name in names)], rows)


def best_of(figure: str, values: Mapping[str, float | None]) -> set[str]:
    """The policies whose value reads the same as the least. If all do, none stands out."""
    known = {policy: value for policy, value in values.items() if value is not None}
    if not known or not label_of(figure).is_ranked:
        return set()
    written = label_of(figure).number
    least = written(min(known.values()))
    best = {policy for policy, value in known.items() if written(value) == least}
    return best if len(best) < len(values) else set()


def marked(text: str, *, is_best: bool) -> str:
    star = element("span", "★", role="img", aria_label="best")
    return element("strong", star, text, class_="best") if is_best else text
