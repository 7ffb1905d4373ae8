"""GPX 1.0 and 1.1. A track is a user; waypoints and routes are plans, not fixes."""

import logging
from collections import Counter
from collections.abc import Iterator

from pdma_stream.traces.chunks import Chunk
from pdma_stream.traces.text import Text, named, plain_name
from pdma_stream.traces.xml_file import Fix, elements, fix_chunks

log = logging.getLogger(__name__)

_LONGEST_NAME = 100  # Leaves room for a number.


class Tracks:
    """Reads the files of one table. Devices give many tracks one name, so the second gets `#2`."""

    def __init__(self) -> None:
        self._uses = Counter[str]()

    def chunks(self, text: Text) -> Iterator[Chunk]:
        return fix_chunks(text, self._fixes(text))

    def _fixes(self, text: Text) -> Iterator[Fix]:
        name = user = time = ""
        has_points = False
        for element in elements(text, "gpx", "GPX"):
            if element.tag == "time" and element.is_in("trkpt"):
                time = element.text
            elif element.tag == "trkpt":
                user = user or self._new_user(name or plain_name(text.path).stem)
                lat, lon = (element.attributes.get(axis, "") for axis in ("lat", "lon"))
                yield time, user, lat, lon, element.line
                time, has_points = "", True
            elif element.tag == "name" and element.is_in("trk"):
                name = element.text
            elif element.tag == "trk":
                name = user = ""
        if not has_points:
            log.warning("%s has no track points; routes and waypoints are not read", named(text.path))

    def _new_user(self, title: str) -> str:
        """A title is free text, and an id is short and printable."""
        user = name = "".join(filter(str.isprintable, " ".join(title.split())))[:_LONGEST_NAME].strip()
        while self._uses[user]:
            self._uses[name] += 1
            user = f"{name}#{self._uses[name]}"
        self._uses[user] = 1
        return user
