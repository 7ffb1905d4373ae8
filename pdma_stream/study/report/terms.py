"""What a report's words mean, for a reader who has nothing but the report."""

from collections.abc import Collection, Iterable

from pdma_stream.policies import SUMMARIES
from pdma_stream.study.labels import in_reading_order, label_of
from pdma_stream.study.report.page import Html, element, paragraph, section
from pdma_stream.study.what_if.recording import AS_RUN

_WORDS = {
    "Service": "What one user runs on an edge server. A policy chooses the server.",
    "Backhaul": "The links between base stations, from the user's station to the server.",
    "Seed": "Draws a policy's random choices, and the sizes and links that the scenario leaves out.",
}
_ROWS = SUMMARIES | {
    AS_RUN: "What really happened. Each policy starts from the same placements, and then goes its own way."
}


def terms(figures: Iterable[str], policies: Iterable[str]) -> Html:
    labels = map(label_of, in_reading_order(figures))
    meanings = {label.title: label.meaning for label in labels if label.meaning}
    rules = {policy: _ROWS[policy] for policy in policies if policy in _ROWS}
    entries = (
        element(tag, text)
        for term, meaning in (_WORDS | meanings | rules).items()
        for tag, text in (("dt", term), ("dd", meaning))
    )
    return section("Terms", element("dl", *entries))


def approximations(policies: Collection[str]) -> str:
    if "chera" not in policies:
        return ""
    return paragraph(
        "chera is an approximation, written from its paper's abstract. Its figures are not CHERA's own."
    )
