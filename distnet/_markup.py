"""HTML for notebooks and the report. All text enters it through `tag`, so that it stays text."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

_TABLE_ROWS = 15


def tag(name: str, text: object, **attributes: object) -> str:
    return element(name, html.escape(str(text)), **attributes)


def element(name: str, markup: str, **attributes: object) -> str:
    """Around what is markup already. An attribute's name loses a last underscore, and others become hyphens."""
    own = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"' for key, value in attributes.items()
    )
    return f"<{name}{own}>{markup}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "") -> str:
    """Rows past the first few fold away."""

    def markup(part: list[Sequence[object]], title: str) -> str:
        lines = [[tag("th", cell) for cell in header], *([tag("td", cell) for cell in row] for row in part)]
        body = "".join(element("tr", "".join(line)) for line in lines if line)
        return element("div", element("table", (title and tag("caption", title)) + body), style="overflow-x: auto")

    rows = list(rows)
    first, rest = markup(rows[:_TABLE_ROWS], caption), rows[_TABLE_ROWS:]
    return first + element("details", tag("summary", f"{len(rest):,} more") + markup(rest, "")) if rest else first


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def as_html(answer: Any) -> str:
    return str(answer._repr_html_())
