"""GraphML, whose nodes are stations and whose edges are links. Their attributes count as columns."""

import logging
from dataclasses import dataclass, field

import numpy as np

from pdma_stream.errors import InputError, quoted
from pdma_stream.events import Links, Table
from pdma_stream.model.geography import metres_between, points_of
from pdma_stream.model.stations import Stations
from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import Chunk, at_lines, build_table
from pdma_stream.traces.formats.crs import is_in_degrees
from pdma_stream.traces.formats.xml_file import elements, root_tag
from pdma_stream.traces.infer.header import find_columns, plain
from pdma_stream.traces.text.files import Text, named, plain_name

log = logging.getLogger(__name__)

FIBRE_KM_PER_MS = 200


@dataclass
class _Items:
    """The nodes, the edges or the graphs of a file."""

    defaults: dict[str, str] = field(default_factory=dict)
    """The default of every attribute that is declared for these items."""
    own: list[dict[str, str]] = field(default_factory=list)
    """The XML attributes of each item's own tag."""
    data: list[dict[str, str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def cells(self, title: str) -> list[str]:
        return [each.get(title, self.defaults.get(title, "")) for each in self.data]

    def own_cells(self, name: str) -> list[str]:
        return [each.get(name, "") for each in self.own]

    def titles(self, kind: type[Table], own: tuple[str, ...], place: str, reading: Files) -> dict[str, str]:
        """The attribute that holds each field. Fields in `own` come from the tag, barring --column."""
        titles = [*own, *(title for title in self.defaults if plain(title) not in own)]
        found = find_columns(kind, titles, place, reading)
        return {name: titles[at] for name, at in found.items() if at >= len(own)}


def is_graphml(text: Text, _: Files) -> bool:
    return root_tag(text) == "graphml"


def is_graphml_or_named_so(text: Text, reading: Files) -> bool:
    """No flag names the format of links, so the file's name counts too."""
    return is_graphml(text, reading) or plain_name(text.path).suffix.lower() in (".graphml", ".xml")


def graphml_stations(text: Text, reading: Files) -> Stations:
    items = _parse(text)
    nodes = items["node"]
    if not nodes.lines:
        raise InputError(f"{named(text.path)}: no stations, as the graph has no nodes")
    titles = nodes.titles(Stations, ("id",), named(text.path), reading)
    columns = {"id": nodes.own_cells("id")} | {name: nodes.cells(title) for name, title in titles.items()}
    if not columns.keys() >= {"lat", "lon"}:
        # Mostly, x and y only place the drawing. OSMnx says when they are more.
        if not any(map(is_in_degrees, items["graph"].cells("crs"))):
            advice = "give --column stations.lat=TITLE --column stations.lon=TITLE"
            cause = f"the nodes need the attributes Latitude and Longitude; if others hold degrees, {advice}"
            raise InputError(f"{named(text.path)}: {cause}")
        columns |= {"lat": nodes.cells("y"), "lon": nodes.cells("x")}
    return build_table(Stations, [Chunk(columns, at_lines(text.path, nodes.lines))], (), reading)


def graphml_links(text: Text, stations: Stations, reading: Files) -> Links:
    edges = _parse(text)["edge"]
    titles = edges.titles(Links, ("a", "b"), named(text.path), reading)
    columns = {"a": edges.own_cells("source"), "b": edges.own_cells("target")}
    columns |= {name: edges.cells(title) for name, title in titles.items()}

    def between(a: str, b: str) -> str:
        return f"{named(text.path)}, edge from {quoted(a)} to {quoted(b)}"

    def locate(row: int) -> str:
        return between(columns["a"][row], columns["b"][row])

    if "ms" not in columns:
        columns["ms"] = _fibre_delays(columns["a"], columns["b"], stations)
        if edges.lines:
            cause = f"delays come from the distance, at {FIBRE_KM_PER_MS} km per ms as in fibre"
            advice = "--column ms=TITLE names another"
            log.warning("%s: the edges have no attribute 'ms', so %s; %s", named(text.path), cause, advice)
    for row, ms in enumerate(columns["ms"]):
        if not ms and titles["ms"] not in edges.data[row]:  # An empty one takes the link down.
            raise InputError(f"{locate(row)}: lacks the attribute 'ms'")
    links = build_table(Links, [Chunk(columns, locate)], set(stations.id), reading)

    # A graph's edges have no order, so "the later stands" cannot settle a disagreement.
    delays: dict[tuple[str, frozenset[str]], str] = {}
    for time, a, b, ms in zip(links.time, links.a, links.b, links.ms, strict=True):
        if delays.setdefault((str(time), frozenset((a, b))), str(ms)) != str(ms):
            raise InputError(f"{between(a, b)}: another edge gives this link a different ms")
    return links


def _fibre_delays(sources: list[str], targets: list[str], stations: Stations) -> list[str]:
    """An end that is no station gets any delay, as the table's rules find fault with its row."""
    index = {name: at for at, name in enumerate(stations.id)}
    points = points_of(stations.lat, stations.lon)
    a, b = (points[np.array([index.get(end.strip(), 0) for end in ends], int)] for ends in (sources, targets))
    if (unplaced := np.isnan(a + b).any(axis=1)).any():
        row = int(unplaced.argmax())
        ends = f"{quoted(sources[row])} to {quoted(targets[row])}"
        raise InputError(f"the edge from {ends} needs an 'ms', since the cloud has no coordinates")
    return [f"{ms:.6f}" for ms in metres_between(a, b) / 1000 / FIBRE_KM_PER_MS]


def _parse(text: Text) -> dict[str, _Items]:
    items = {tag: _Items() for tag in ("node", "edge", "graph")}
    pending: dict[int, dict[str, str]] = {}  # The data of each open element, by its identity.
    titles: dict[str, str] = {}
    default = ""
    for element in elements(text, "graphml", "GraphML"):
        attributes = element.attributes
        if element.tag == "default":
            default = element.text
        elif element.tag == "key":
            key = attributes.get("id", "")
            titles[key] = attributes.get("attr.name", key)
            for tag, each in items.items():
                if attributes.get("for", "all") in (tag, "all"):
                    each.defaults[titles[key]] = default or each.defaults.get(titles[key], "")
            default = ""
        elif element.tag == "data" and element.parent and element.parent.tag in items:
            if (key := attributes.get("key", "")) not in titles:
                raise InputError(f"{named(text.path, element.line)}: the key {quoted(key)} is not declared")
            items[element.parent.tag].defaults.setdefault(titles[key], "")
            pending.setdefault(id(element.parent), {})[titles[key]] = element.text
        elif element.tag in items:
            items[element.tag].own.append(attributes)
            items[element.tag].data.append(pending.pop(id(element), {}))
            items[element.tag].lines.append(element.line)
        elif element.tag == "hyperedge":
            raise InputError(f"{named(text.path, element.line)}: a hyperedge is no link; write it as edges")
    return items
