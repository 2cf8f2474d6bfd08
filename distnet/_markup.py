"""HTML for notebooks and the report. All text enters it through `tag`, so that it stays text."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

# The rows of a table that are shown at first, so that it fits a notebook's screen.
_TABLE_ROWS = 15


def tag(name: str, text: object, **attributes: object) -> str:
    """Return an HTML element around a text, which is escaped."""
    return element(name, html.escape(str(text)), **attributes)


def element(name: str, markup: str, **attributes: object) -> str:
    """Return an HTML element around what is markup already.

    An attribute's name loses its trailing underscore, as in ``class_``, and its other underscores become hyphens.
    """
    opening = name
    for key, value in attributes.items():
        attribute = key.rstrip("_").replace("_", "-")
        opening += f' {attribute}="{html.escape(str(value))}"'
    return f"<{opening}>{markup}</{name}>"


def _scrolling_table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str) -> str:
    """Return a table of all these rows, which scrolls sideways if it is too wide."""
    lines = [[tag("th", cell) for cell in header]]
    lines += [[tag("td", cell) for cell in row] for row in rows]
    body = "".join(element("tr", "".join(line)) for line in lines if line)
    if caption:
        body = tag("caption", caption) + body
    return element("div", element("table", body), style="overflow-x: auto")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> str:
    """Return an HTML table whose rows past the first few are folded away."""
    rows = list(rows)
    shown = _scrolling_table(header, rows[:_TABLE_ROWS], caption)
    folded = rows[_TABLE_ROWS:]
    if not folded:
        return shown
    summary = tag("summary", f"{len(folded):,} more")
    return shown + element("details", summary + _scrolling_table(header, folded, ""))


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """Return the lines of a plain-text table with left-aligned columns."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def as_html(answer: Any) -> str:
    """Return the HTML that a notebook would show for an object."""
    return str(answer._repr_html_())
