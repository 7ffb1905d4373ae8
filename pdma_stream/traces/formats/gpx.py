"""GPX 1.0 and 1.1. A track is a user; waypoints and routes are plans, not fixes."""

import logging
from collections import Counter
from collections.abc import Iterator

from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import Chunk
from pdma_stream.traces.formats.xml_file import Fix, elements, fix_chunks, root_of_positions
from pdma_stream.traces.text.files import Text, named, plain_name

log = logging.getLogger(__name__)

_LONGEST_NAME = 100  # Leaves room for a number.


def is_gpx(text: Text, _: Files) -> bool:
    return root_of_positions(text) == "gpx"


def gpx_chunks(text: Text, name_uses: Counter[str]) -> Iterator[Chunk]:
    """`name_uses` counts the track names in all files of one table. The second track of a name gets `#2`."""
    return fix_chunks(text, _fixes(text, name_uses))


def _fixes(text: Text, name_uses: Counter[str]) -> Iterator[Fix]:
    name = user = time = ""
    has_points = False
    for element in elements(text, "gpx", "GPX"):
        if element.tag == "time" and element.is_in("trkpt"):
            time = element.text
        elif element.tag == "trkpt":
            user = user or _new_user(name or plain_name(text.path).stem, name_uses)
            lat, lon = (element.attributes.get(axis, "") for axis in ("lat", "lon"))
            yield time, user, lat, lon, element.line
            time, has_points = "", True
        elif element.tag == "name" and element.is_in("trk"):
            name = element.text
        elif element.tag == "trk":
            name = user = ""
    if not has_points:
        log.warning("%s has no track points; routes and waypoints are not read", named(text.path))


def _new_user(title: str, name_uses: Counter[str]) -> str:
    """Makes a short, printable and unused id from a track's title, which is free text."""
    user = name = "".join(filter(str.isprintable, " ".join(title.split())))[:_LONGEST_NAME].strip()
    while name_uses[user]:
        name_uses[name] += 1
        user = f"{name}#{name_uses[name]}"
    name_uses[user] = 1
    return user
