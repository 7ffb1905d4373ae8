"""Opening files and folders. Decoding happens here and nowhere else."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pdma_stream.errors import InputError
from pdma_stream.traces.text.lines import LONGEST_LINE, LongLineError, first_lines, split_lines

HEAD_LINES = 100
PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")

_PIECE_BYTES = 2**15
_USUAL_GZIP_RATIO = 4
_SIGNATURES = {
    b"\xfd7zXZ": "is compressed with xz; unpack it, or use gzip",
    **{b"BZh%d1AY" % level: "is compressed with bzip2; unpack it, or use gzip" for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard; unpack it, or use gzip",
    b"7z\xbc\xaf": "is a 7-Zip archive; unpack it",
    b"PK\x03\x04": "is a ZIP archive or a workbook; unpack it, or save it as CSV",
}
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, as its little-endian mark begins with UTF-16's.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_DECLARED_ENCODING = re.compile(
    rb"""<\?xml[^>]* encoding=["']((?:iso|windows|shift|euc|gb|koi)[\w-]*)""", re.I
)


def named(path: Path, line: int | None = None) -> str:
    """A file, or a line of it, as a one-line message names it."""
    name = str(path) if str(path).isprintable() else repr(str(path))
    if line is not None and path.suffix.lower() in PARQUET_SUFFIXES:  # Its titles are the first line.
        return name if line == 1 else f"{name}, row {line - 1}"
    return name if line is None else f"{name}, line {line}"


@contextmanager
def reporting_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except IsADirectoryError:
        raise InputError(f"{named(path)}: is a folder, where a file is needed") from None
    except OSError as error:
        raise InputError(f"{named(path)}: {error.strerror or error}") from None


def files_in(folder: Path) -> list[Path]:
    """A folder's entries by name, without hidden files and the notes that come with a data set."""
    with reporting_os_errors(folder):
        entries = sorted(folder.iterdir(), key=lambda entry: entry.name)
    return [entry for entry in entries if not entry.name.lower().startswith((".", "readme", "license"))]


def plain_name(path: Path) -> Path:
    """The path as it was before gzip."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def estimated_bytes(path: Path) -> float:
    """A file's size once it is unpacked. A pipe may bring any amount."""
    with reporting_os_errors(path):
        size = path.stat().st_size if path.is_file() else math.inf
    return size if path == plain_name(path) else size * _USUAL_GZIP_RATIO


def is_named(path: Path, pattern: str) -> bool:
    """Whether the file's name matches a glob, apart from `.gz` and the letter case of its suffix."""
    path = plain_name(path)
    return path.with_suffix(path.suffix.lower()).match(pattern)


class Text(NamedTuple):
    """An open file. `head` is its first lines, for detecting the format; `lines` starts with them again."""

    path: Path
    head: list[str]
    lines: Iterator[str]
    pieces: Iterable[str] = ()
    """The same text as `lines`, for XML and JSON, which may be one line of any length. Read only one."""
    input_bytes: float = 0
    """The estimated size of the whole input that this file belongs to."""
    is_parquet: bool = False
    """A Parquet file has no lines, but `titles`."""
    titles: Sequence[str] = ()

    @property
    def start(self) -> str:
        return "".join(self.head).lstrip()


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """Opens a file, and unpacks it if it is gzip. It is read only once, so it may be a pipe."""
    with reporting_os_errors(path), path.open("rb") as raw:
        try:
            yield gzip.GzipFile(fileobj=raw) if raw.peek().startswith(b"\x1f\x8b") else raw
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{named(path)}: the gzip data is damaged or cut short") from None


@contextmanager
def open_text(path: Path) -> Iterator[Text]:
    """Keeps line ends as they are, and bytes that are not UTF-8 too, for `as_windows_1252` to read."""
    with open_bytes(path) as data:
        start = data.peek(4096)
        if start.startswith(b"PAR1\x15"):  # The first page or the footer follows the signature.
            if isinstance(data, gzip.GzipFile) or not data.seekable():
                cause = "Parquet is read from its end, so it cannot be in gzip or a pipe"
                raise InputError(f"{named(path)}: {cause}")
            yield Text(path, [], iter(()), is_parquet=True)
            return
        encoding = _encoding_of(path, start)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        try:
            decoded = codecs.iterdecode(iter(partial(data.read1, _PIECE_BYTES), b""), encoding, errors)
            head, pieces = first_lines(decoded, HEAD_LINES)
            text = Text(path, head, split_lines(pieces), pieces, estimated_bytes(path))
            for number, line in enumerate(head, 1):
                if len(line.rstrip("\r\n")) > LONGEST_LINE and not text.start.startswith(("<", "{")):
                    raise LongLineError(number)
            yield text
        except UnicodeError:
            raise InputError(f"{named(path)}: is not {encoding.upper()} text throughout") from None
        except LongLineError as error:
            cause = f"is longer than the limit of {LONGEST_LINE:,} characters"
            raise InputError(f"{named(path, error.line)}: {cause}") from None


def require_parquet(text: Text) -> None:
    if not text.is_parquet:
        raise InputError(f"{named(text.path)}: is not Parquet, which begins with PAR1")


def whole(text: Text, limit: int, kind: str) -> str:
    """All of the text, for a format that cannot be streamed. `kind` names the format in the error."""
    pieces, size = [], 0
    for piece in text.pieces:
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise InputError(
                f"{named(text.path)}: is longer than the limit of {limit:,} characters for {kind}"
            )
    return "".join(pieces)


def as_windows_1252(text: str) -> str:
    """The text itself, unless it holds bytes that were not UTF-8."""
    try:
        text.encode()
    except UnicodeError:
        return text.encode(errors="surrogateescape").decode("cp1252", "surrogateescape")
    return text


def _encoding_of(path: Path, head: bytes) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    for signature, cause in _SIGNATURES.items():
        if head.startswith(signature):
            raise InputError(f"{named(path)}: {cause}")
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.7 * len(high) and 0 not in low:  # Mostly ASCII, without a mark.
            return encoding
    if b"\0" in head:
        line = head.count(b"\n", 0, head.index(b"\0")) + 1
        raise InputError(f"{named(path, line)}: holds binary data, not text")
    if declared := _DECLARED_ENCODING.match(head):
        with suppress(LookupError):
            return codecs.lookup(declared[1].decode()).name
    return "utf-8-sig"
