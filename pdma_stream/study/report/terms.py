"""What a report's words mean, for a reader who has nothing but the report."""

from collections.abc import Collection, Iterable

from pdma_stream.study.labels import in_reading_order, label_of
from pdma_stream.study.report.page import Html, element, paragraph, section

_WORDS = {
    "Service": "What one user runs on an edge server. A policy chooses the server.",
    "Backhaul": "The links between base stations, from the user's station to the server.",
    "Seed": "Draws a policy's random choices, and the sizes and links that the scenario leaves out.",
}
_POLICIES = {
    "pdma": "Moves a service when its user is late or its server is overloaded, to a server chosen by chance "
    "among those in reach (Xu and others).",
    "nearest": "Keeps each service on the server nearest to its user.",
    "never": "Places a service on the nearest server, and leaves it there.",
    "top-k": "Moves a late service to a random one of the busiest servers.",
    "chera": "An approximation of CHERA (Zhao and others, 2019). Puts each service where it adds least to "
    "everyone's delay in this tick.",
    "lookahead": "Moves services ahead of their users, within a budget of migration cost.",
    "mdp": "Moves a service by its hops from the user, with a Markov decision process (Wang and others).",
    "lyapunov": "Weighs delay against the migration cost spent over a budget (Ouyang and others).",
}


def terms(figures: Iterable[str], policies: Iterable[str]) -> Html:
    labels = map(label_of, in_reading_order(figures))
    meanings = {label.title: label.meaning for label in labels if label.meaning}
    rules = {policy: _POLICIES[policy] for policy in policies if policy in _POLICIES}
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
