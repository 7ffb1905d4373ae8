"""The one list of problems, which `/v1/servers`, `pdma status`, the live page and the metrics all show."""

import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypedDict

from pdma_stream.service.api.problem_kinds import KINDS, NOTICE, SEVERITIES


class Finding(NamedTuple):
    kind: str
    text: str
    since: float | None = None
    """None if nothing records that. It then counts from when it was first shown."""
    is_of_all_regions: bool = False


class Problem(TypedDict):
    kind: str
    severity: str
    region: str | None
    text: str
    since: int
    next_step: str
    alert: str


class Onsets:
    """Turns findings into problems, and remembers when each kind was first shown."""

    def __init__(self) -> None:
        self._first_shown: dict[str, dict[str, float]] = {}

    def problems(self, source: str, findings: Iterable[Finding], region: str | None = None) -> list[Problem]:
        """These are all the findings of this source, so any other kind has ended there."""
        findings, before = list(findings), self._first_shown.get(source, {})
        shown = self._first_shown[source] = {
            each.kind: before.get(each.kind, time.time()) for each in findings
        }
        return [
            _problem(each, None if each.is_of_all_regions else region, shown[each.kind]) for each in findings
        ]


def _problem(finding: Finding, region: str | None, first_shown: float) -> Problem:
    kind = KINDS[finding.kind]
    return Problem(
        kind=finding.kind,
        severity=kind.severity,
        region=region,
        text=f"region {region}: {finding.text}" if region else finding.text,
        since=int(first_shown if finding.since is None else finding.since),
        next_step=kind.next_step,
        alert=kind.alert,
    )


def as_fields(problems: list[Problem]) -> dict[str, Any]:
    """Monitors alarm on the sentences, so notices are left out of those."""
    return {
        "problems": [each["text"] for each in problems if each["severity"] != NOTICE],
        "problem_details": problems,
    }


def joined(own: list[Problem], answers: Iterable[Mapping[str, Any]]) -> list[Problem]:
    """The gravest first, and each once. `answers` are the regions', and have the fields of `as_fields`."""
    problems = list(own)
    for answer in answers:
        if "problem_details" in answer:
            problems += answer["problem_details"]
        else:
            sentences = answer.get("problems", ())
            problems += [
                _problem(Finding("of_earlier_release", each), None, time.time()) for each in sentences
            ]
    by_text: dict[str, Problem] = {}
    for problem in problems:
        first = by_text.setdefault(problem["text"], problem)
        by_text[problem["text"]] = min(first, problem, key=lambda each: each["since"])
    return sorted(by_text.values(), key=lambda each: SEVERITIES.index(each["severity"]))
