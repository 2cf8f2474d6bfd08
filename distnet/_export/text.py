"""Helpers for the formats that are source code: templates, line wrapping, and C's numbers and identifiers."""

import math
import re
import textwrap
from collections.abc import Iterable
from importlib import resources

_COMMENT_WIDTH = 114  # characters, which leaves room for a comment's marker within 120 columns


def template(name: str) -> str:
    """Read a file from the folder ``templates``."""
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


def in_rows(items: Iterable[str], per_row: int) -> str:
    """Lay out the items of a list literal in indented rows, with a comma after every item."""
    listed = list(items)
    rows = [", ".join(listed[start : start + per_row]) for start in range(0, len(listed), per_row)]
    return "".join(f"    {row},\n" for row in rows)


def wrapped(lines: Iterable[str]) -> list[str]:
    """Break long lines at spaces so that they fit in a comment. Empty lines are kept."""
    wrapper = textwrap.TextWrapper(
        _COMMENT_WIDTH, subsequent_indent="      ", break_long_words=False, break_on_hyphens=False
    )
    return [part for line in lines for part in wrapper.wrap(line) or [""]]


def c_number(value: float) -> str:
    """Spell a double in C, which has macros of math.h in place of literals for NaN and the infinities."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    return repr(float(value))


def identifier(text: str) -> str:
    """Turn a text into an ASCII identifier that starts with a letter, so that ``2-bar`` becomes ``model_2_bar``."""
    name = re.sub(r"\W", "_", text, flags=re.ASCII)
    return name if re.match(r"[A-Za-z]", name) else f"model_{name}"
