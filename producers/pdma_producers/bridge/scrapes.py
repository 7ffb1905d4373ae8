"""For a dry run: what a preset's query would answer, worked out from an exporter's own text.

Only Prometheus can run PromQL. A test holds these functions to its answers.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import orjson
from prometheus_client.parser import text_string_to_metric_families

from pdma_producers.bridge.config import PrometheusSource
from pdma_producers.bridge.loading import Plan
from pdma_stream.errors import InputError


class _Sample(NamedTuple):
    labels: dict[str, str]
    value: float
    time: float


_Scrape = Mapping[str, list[_Sample]]
"""The samples by their metric's name."""


def answer_from_scrape(text: str, plan: Plan, labels: Mapping[str, str], now: float) -> bytes:
    """`labels` are those that Prometheus would add."""
    assert isinstance(plan.source, PrometheusSource)
    scrape: dict[str, list[_Sample]] = defaultdict(list)
    # Without the TYPE lines, the parser leaves each name as it is, and takes two scrapes in a row.
    lines = "\n".join(line for line in text.splitlines() if not line.lstrip().startswith("#"))
    try:
        for family in text_string_to_metric_families(lines):
            for name, own, value, time, *_ in family.samples:
                scrape[name].append(_Sample({**own, **labels}, value, float(time or now)))
    except (ValueError, IndexError):
        raise InputError("not metrics in Prometheus's text format") from None
    if plan.source.selector or not (plan.source.query is None or re.fullmatch(r"[\w:]+", plan.query)):
        raise InputError(
            "only Prometheus can run this query or selector. Leave out --sample, or give its answer as JSON"
        )
    samples = scrape[plan.query] if plan.source.query else _QUERIES[plan.source.preset or ""](scrape)
    result = [{"metric": each.labels, "value": [each.time, repr(each.value)]} for each in samples]
    return orjson.dumps({"data": {"resultType": "vector", "result": result}})


def _blackbox(scrape: _Scrape) -> Iterator[_Sample]:
    succeeded = [each.labels for each in scrape["probe_success"] if each.value == 1]
    for each in scrape["probe_icmp_duration_seconds"]:
        probe = {name: value for name, value in each.labels.items() if name != "phase"}
        if each.labels.get("phase") == "rtt" and each.value > 0 and probe in succeeded:
            yield each


def _goldpinger(scrape: _Scrape) -> Iterator[_Sample]:
    """The mean is over all pings since the exporter started."""

    def pings(part: str) -> dict[tuple[str, ...], _Sample]:
        samples = scrape[f"goldpinger_peers_response_time_s_{part}"]
        return _sums(
            [s for s in samples if s.labels.get("call_type") == "ping"], "goldpinger_instance", "host_ip"
        )

    nodes = {each.labels.get("host_ip"): each.labels.get("node") for each in scrape["kube_pod_info"]}
    counts = pings("count")
    for pair, total in pings("sum").items():
        if pair in counts and counts[pair].value > 0:
            node = {"node": name} if (name := nodes.get(pair[1])) else {}
            yield _Sample(total.labels | node, total.value / counts[pair].value, total.time)


def _cadvisor(scrape: _Scrape) -> Iterator[_Sample]:
    def of_containers(name: str) -> list[_Sample]:
        return [
            s
            for s in scrape[name]
            if s.labels.get("container", "") not in ("", "POD") and s.labels.get("pod")
        ]

    def by_pod(samples: list[_Sample]) -> dict[tuple[str, ...], _Sample]:
        return _sums(samples, "namespace", "pod")

    counters = _by_series(of_containers("container_cpu_usage_seconds_total"))
    rates = [
        last._replace(value=(last.value - before.value) / (last.time - before.time))
        for before, last in (series[-2:] for series in counters if len(series) > 1)
        if last.time > before.time
    ]
    if counters and not rates:
        raise InputError("a rate needs two scrapes; append a later one to the file")
    requested = scrape["kube_pod_container_resource_requests"]
    requests = by_pod([each for each in requested if each.labels.get("resource") == "cpu" and each.value > 0])
    shares = by_pod([each for each in of_containers("container_spec_cpu_shares") if each.value > 2])
    notes = {
        (s.labels.get("namespace", ""), s.labels.get("pod", "")): s.labels
        for s in scrape["kube_pod_annotations"]
    }
    for pod, used in by_pod(rates).items():
        cores = requests[pod].value if pod in requests else shares[pod].value / 1024 if pod in shares else 1
        yield _Sample(notes.get((pod[0], pod[1]), {}) | used.labels, used.value / cores, used.time)


def _by_series(samples: list[_Sample]) -> list[list[_Sample]]:
    series = defaultdict(list)
    for each in sorted(samples, key=lambda sample: sample.time):
        series[frozenset(each.labels.items())].append(each)
    return list(series.values())


def _sums(samples: list[_Sample], *names: str) -> dict[tuple[str, ...], _Sample]:
    """As `sum by (names)`, over each series' last sample."""
    sums: dict[tuple[str, ...], _Sample] = {}
    for *_, last in _by_series(samples):
        group = tuple(last.labels.get(name, "") for name in names)
        before = sums[group].value if group in sums else 0
        sums[group] = _Sample(dict(zip(names, group, strict=True)), before + last.value, last.time)
    return sums


_QUERIES: dict[str, Callable[[_Scrape], Iterator[_Sample]]] = {
    "blackbox": _blackbox,
    "goldpinger": _goldpinger,
    "cadvisor": _cadvisor,
}
