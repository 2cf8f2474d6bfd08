"""What the formats in text share."""

import math
import re
import textwrap
from collections.abc import Iterable
from importlib import resources


def template(name: str) -> str:
    return resources.files(__package__).joinpath("templates", name).read_text(encoding="utf-8")


def in_rows(items: Iterable[str], each: int) -> str:
    listed = list(items)
    return "".join(f"    {', '.join(listed[at : at + each])},\n" for at in range(0, len(listed), each))


def wrapped(lines: Iterable[str]) -> list[str]:
    options = {"subsequent_indent": "      ", "break_long_words": False, "break_on_hyphens": False}
    return [part for line in lines for part in textwrap.wrap(line, 114, **options) or [""]]  # type: ignore[arg-type]


def c_number(value: float) -> str:
    """Spell a double in C, which has macros of math.h in place of literals for NaN and the infinities."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    return repr(float(value))


def identifier(text: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "model_", re.sub(r"\W", "_", text, flags=re.ASCII))
