"""The GeoLife trace: files `<user>/Trajectory/*.plt`."""

import re
from collections.abc import Iterator

from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import Chunk
from pdma_stream.traces.formats.headerless import implied_header
from pdma_stream.traces.formats.tabular import table_columns
from pdma_stream.traces.text.files import Text, plain_name


def is_geolife(text: Text, _: Files) -> bool:
    return plain_name(text.path).suffix.lower() == ".plt" or text.start.lower().startswith(
        "geolife trajectory"
    )


def geolife_chunks(text: Text) -> Iterator[Chunk]:
    """Six lines of preamble, then fixes in GMT. The user is the folder above `Trajectory`."""
    path = plain_name(text.path.absolute())
    user = path.parent.parent.name if path.parent.name.lower() == "trajectory" else path.stem
    # The first fix is searched for, so that a file whose preamble was cut off loses none.
    dated = (number for number, line in enumerate(text.head) if re.search(r"\d\d?:\d\d:\d\d\W*$", line))
    preamble = next(dated, 6)
    header = implied_header(text, "lat lon zero feet days date clock")._replace(line=preamble)
    for (lat, lon, _, _, _, date, clock, *_), locate, faults in table_columns(text, header, [0, 1, 5, 6]):
        time = [f"{day.strip()} {moment.strip()}" for day, moment in zip(date, clock, strict=True)]
        yield Chunk({"time": time, "user": (user,) * len(time), "lat": lat, "lon": lon}, locate, faults)
