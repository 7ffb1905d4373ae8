"""A page that needs no other file. A plain `str` is always escaped; only `Html` goes in as it is."""

import html
import io
import re
import warnings
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure

from pdma_stream.study.report.style import chart_style
from pdma_stream.views.assets import asset, hash_source

SWITCH_NOTE = "Click a name in a legend, or press Space on it, to switch its lines off or on."


class Html(str):
    """Markup whose text is already escaped."""


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def element(tag: str, *content: str, **attributes: str) -> Html:
    """An attribute's `_` is written as `-`, and dropped at the end, as in `class_`."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{html.escape(value)}"' for name, value in attributes.items()
    )
    return Html(f"<{tag}{written}>{join(content)}</{tag}>")


def paragraph(*content: str) -> Html:
    return element("p", *content)


def section(title: str, *content: str) -> Html:
    return element("section", element("h2", title), *content)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, numeric: bool = True) -> Html:
    """The first cell of a row names it. The others are set to the right if `numeric`."""
    head = element("thead", element("tr", *(element("th", cell, scope="col") for cell in header)))
    body = (
        element("tr", element("th", name, scope="row"), *(element("td", cell) for cell in cells))
        for name, *cells in rows
    )
    whole = element("table", head, element("tbody", *body), class_="numeric" if numeric else "prose")
    return element("div", whole, class_="scrolls")


def inline_svg(figure: Figure, description: str) -> Html:
    """The same figure always gives the same bytes. `description` is for those who cannot see it."""
    drawn = io.StringIO()
    with chart_style({"svg.hashsalt": description}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser's fonts draw the text.
        figure.savefig(drawn, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = drawn.getvalue()
    # Every figure numbers its groups from 1, and a page's ids must differ.
    svg = re.sub(r'<g id="[\w.]+"', "<g", svg[svg.index("<svg") :])
    svg = re.sub(r'<g id="(line|key)-(\w+)"', r'<g data-\1="\2"', svg)
    return element("div", Html(svg), class_="chart", role="group", aria_label=description)


def page(title: str, *content: str, script: str = "") -> bytes:
    """The whole file. The browser is told to fetch nothing, and to run no script but ours and `script`."""
    script = asset("lines.js", __package__) + script
    allowed = (
        f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src {hash_source(script)}"
    )
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{allowed}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        element("title", title),
        element("style", Html(asset("page.css"))),
        "</head>",
        element("body", element("main", element("h1", title), *content), element("script", Html(script))),
        "</html>\n",
    ]
    return "\n".join(lines).encode(errors="replace")  # A file's name need not be valid Unicode.
