"""The one XML reader. It streams, so a file may be of any length, even as one line."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeAlias
from xml.parsers import expat

from pdma_stream.errors import InputError, quoted
from pdma_stream.traces.chunks import CHUNK_ROWS, Chunk, at_lines
from pdma_stream.traces.text.files import Text, as_windows_1252, is_named, named

LONGEST_VALUE = 4_000_000  # Characters from one tag to the next. Editors embed pictures in GraphML.
DEEPEST = 100

Fix: TypeAlias = tuple[str, str, str, str, int]
"""Time, user, lat and lon, and the line that they are on."""

_COMMENT = re.compile(r"<!--.*?(-->|$)", re.DOTALL)
_TAG = re.compile(r"<(?:[\w.-]+:)?(\w[\w.-]*)")


class Element(NamedTuple):
    tag: str
    """Without its namespace's prefix."""
    attributes: dict[str, str]
    line: int
    parent: "Element | None"
    parts: list[str]

    @property
    def text(self) -> str:
        """What stands before its first child."""
        return "".join(self.parts).strip()

    def is_in(self, tag: str) -> bool:
        return self.parent is not None and self.parent.tag == tag


def root_tag(text: Text) -> str:
    """Empty if this is no XML, or the tag is not among the first lines."""
    found = text.start.startswith("<") and _TAG.search(_COMMENT.sub("", text.start))
    return found[1] if found else ""


def root_of_positions(text: Text) -> str:
    """`gpx` or `fcd-export`, or empty if this is no XML. Where a comment hides the tag, the name decides."""
    if not text.start.startswith("<"):
        return ""
    root = root_tag(text) or ("gpx" if is_named(text.path, "*.gpx") else "fcd-export")
    if root not in ("gpx", "fcd-export"):
        cause = f"positions in XML are GPX or SUMO's fcd-export, not {quoted(root)}"
        raise InputError(f"{named(text.path)}: {cause}")
    return root


def elements(text: Text, root: str, kind: str) -> Iterator[Element]:
    """Yields each element as it closes, so children come before their parent."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    opened: list[Element] = []
    closed: list[Element] = []
    parts: list[str] | None = None
    since_tag = 0

    def refusal(cause: str) -> InputError:
        return InputError(f"{named(text.path, parser.CurrentLineNumber)}: {cause}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal parts, since_tag
        tag, parts, since_tag = name.rpartition(":")[2], [], 0
        if not opened and tag != root:
            raise refusal(f"{kind} begins with {root}, not {quoted(tag)}")
        if len(opened) == DEEPEST:
            raise refusal(f"elements are nested deeper than the limit of {DEEPEST}")
        opened.append(
            Element(tag, attributes, parser.CurrentLineNumber, opened[-1] if opened else None, parts)
        )

    def end(_: str) -> None:
        nonlocal parts, since_tag
        parts, since_tag = None, 0
        closed.append(opened.pop())

    def characters(part: str) -> None:
        if parts is not None:
            parts.append(part)

    def entity(*_: object) -> None:
        raise refusal("declares an XML entity, which could grow past any limit; write its text out")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = characters, entity
    for piece in chain(text.pieces, [""]):
        if (since_tag := since_tag + len(piece)) > LONGEST_VALUE:
            raise refusal(f"a tag or value is longer than the limit of {LONGEST_VALUE:,} characters")
        try:
            parser.Parse(as_windows_1252(piece), not piece)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"{named(text.path, error.lineno)}: is not valid XML ({cause})") from None
        yield from closed
        closed.clear()


def fix_chunks(text: Text, fixes: Iterable[Fix]) -> Iterator[Chunk]:
    remaining = iter(fixes)
    while rows := list(islice(remaining, CHUNK_ROWS)):
        time, user, lat, lon, lines = zip(*rows, strict=True)
        yield Chunk({"time": time, "user": user, "lat": lat, "lon": lon}, at_lines(text.path, lines))
