"""What the published traces without a header share: they are recognized and split by their lines."""

import re

from pdma_stream.traces.infer.header import DELIMITERS, Header, split_line
from pdma_stream.traces.text.files import Text


def most_lines_match(text: Text, typical: re.Pattern[str]) -> bool:
    """False under a first line without digits: an unknown header may give the columns another meaning."""
    lines = [kept for line in text.head if (kept := line.rstrip().rstrip(DELIMITERS))]
    if not lines or not re.search(r"\d", lines[0]):
        return False
    return 2 * sum(bool(typical.fullmatch(line)) for line in lines) >= len(lines)


def implied_header(text: Text, titles: str) -> Header:
    """The header of a format that has none, with the delimiter that fits most lines."""
    names = titles.split()

    def lines_that_fit(header: Header) -> int:
        rows = (split_line(line, header.delimiter) for line in text.head[:20])
        return sum(len(row) == len(header.titles) and any(row) for row in rows)

    # Lines may also end in a delimiter.
    headers = [Header(0, mark, each) for each in (names, [*names, ""]) for mark in DELIMITERS]
    return max(headers, key=lines_that_fit)
