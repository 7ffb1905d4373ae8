"""The stations, from a cluster's annotated nodes."""

from contextlib import suppress
from pathlib import Path

from pdma_stream.arrays import MAX_AMOUNT
from pdma_stream.errors import InputError, quoted
from pdma_stream.kube.api import NODE, Api
from pdma_stream.kube.documents import Object
from pdma_stream.kube.nodes import allocatable_of, is_cloud, is_server
from pdma_stream.kube.objects import DELAY_MS, LAT, LON, TIER, ZONE
from pdma_stream.kube.resources import Resources
from pdma_stream.model.stations import CLOUD, EDGE, Stations
from pdma_stream.notation import parse_number

_PATIENCE_S = 15


async def read_stations(kubeconfig: Path | None, mips_per_core: float) -> Stations:
    async with Api(kubeconfig, patience_s=_PATIENCE_S) as api:
        items, _ = await api.list_all(NODE)
    items = sorted(filter(is_server, items), key=lambda item: item["metadata"]["name"])
    if all(map(is_cloud, items)):
        raise InputError(f"no node has the annotations {LAT} and {LON}")
    sizes = [Resources.of(allocatable_of(item)) for item in items]
    return Stations.of(
        id=[item["metadata"]["name"] for item in items],
        lat=[_degrees(item, LAT, 90) for item in items],
        lon=[_degrees(item, LON, 180) for item in items],
        mips=[round(size.cores * mips_per_core, 3) for size in sizes],
        memory_gb=[size.gb for size in sizes],
        tier=[_tier(item) for item in items],
        delay_ms=[_delay_ms(item) for item in items],
        zone=[(item["metadata"].get("labels") or {}).get(ZONE) for item in items],
    )


def _tier(node: Object) -> str | None:
    tier: str | None = (node["metadata"].get("labels") or {}).get(TIER)
    if tier not in (None, EDGE, CLOUD):
        name = node["metadata"]["name"]
        raise InputError(f"the node {name}: the label {TIER} must be {EDGE} or {CLOUD}, not {quoted(tier)}")
    return tier


def _delay_ms(node: Object) -> float | None:
    """Without it, a cloud needs a link."""
    is_given = is_cloud(node) and DELAY_MS in _annotations(node)
    return _number(node, DELAY_MS, 0, MAX_AMOUNT) if is_given else None


def _degrees(node: Object, annotation: str, most: int) -> float | None:
    if is_cloud(node) and not {LAT, LON} & _annotations(node).keys():
        return None
    return _number(node, annotation, -most, most)


def _annotations(node: Object) -> Object:
    return node["metadata"].get("annotations") or {}


def _number(node: Object, annotation: str, least: float, most: float) -> float:
    name, text = node["metadata"]["name"], _annotations(node).get(annotation)
    if text is None:
        raise InputError(f"the node {name} lacks the annotation {annotation}")
    with suppress(ValueError):
        if least <= (number := parse_number(text.strip())) <= most:
            return number
    raise InputError(
        f"the node {name}: {annotation} must be a number from {least:g} to {most:.12g}, not {quoted(text)}"
    )
