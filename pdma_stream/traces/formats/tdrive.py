"""The T-Drive taxi trace: lines of `user,time,lon,lat`."""

import re
from collections.abc import Iterator

from pdma_stream.events import Positions
from pdma_stream.settings.service import Files
from pdma_stream.traces.chunks import Chunk
from pdma_stream.traces.formats.headerless import implied_header, most_lines_match
from pdma_stream.traces.formats.tabular import table_chunks
from pdma_stream.traces.text.files import Text

_NUMBER = r'[ "]*-?\d+([.,]\d+)?([eE][-+]?\d+)?[ "]*'
_LINE = re.compile(rf'[^,;\t]+([,;\t])[ "]*\d+[-/.]\d+[-/.]\d+[ T][^,;\t]+\1{_NUMBER}\1{_NUMBER}')


def is_tdrive(text: Text, _: Files) -> bool:
    return most_lines_match(text, _LINE)


def tdrive_chunks(text: Text) -> Iterator[Chunk]:
    return table_chunks(Positions, text, implied_header(text, "user time lon lat"))
