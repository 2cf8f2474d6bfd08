"""Text with ``{{name}}`` or ``{{name:.6e}}`` where an input's value goes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._errors import DistnetError, suggestion
from .model import PointError

# A placeholder, whose content is the first group, or the escape {{"{{"}}, which stands for two plain braces.
_PLACEHOLDER = re.compile(r'\{\{"\{\{"\}\}|\{\{([^{}\n]*)\}\}')
# The start of a Python format specification, with the width and the precision as its groups.
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d+)[,_]?(?:\.(\d+))?")


class Field(NamedTuple):
    """A placeholder: the name of an input, and a Python format specification, which may be empty."""

    name: str
    format: str

    def fill(self, value: Any) -> str:
        """Write a value in this format. An integer format rounds a float."""
        if self.format.endswith("d") and isinstance(value, float):
            value = round(value)
        return format(value, self.format)

    def overflow(self, value: Any) -> str | None:
        """Return a complaint if a value is wider than the format's columns, and otherwise None.

        A width that leaves no room beside the decimals, as in ``1.3f``, sets no columns.
        """
        text = self.fill(value)
        match = _WIDTH.match(self.format)
        if not match:
            return None
        width = int(match[1])
        decimals = int(match[2] or 0)
        if len(text) <= width or width <= decimals + 1:
            return None
        return (
            f"{self} overflows its {width} columns with {text}, which would shift what follows. Widen the "
            "format, give fewer decimals, or leave the width out"
        )

    def __str__(self) -> str:
        return "{{" + f"{self.name}:{self.format}" + "}}"


class Template:
    """A text whose placeholders each hold one of `names`. `source` says in messages where the text is from."""

    def __init__(self, text: str, names: Sequence[str], source: str) -> None:
        known = {name.strip(): name for name in names}
        self._parts: list[str | Field] = []
        end = 0
        line = 1
        for match in _PLACEHOLDER.finditer(text):
            line += text.count("\n", end, match.start())
            place = f"{source}, line {line}" if "\n" in text else source
            self._parts.append(text[end : match.start()])
            self._parts.append("{{" if match[1] is None else _parse_field(match, known, place))
            end = match.end()
        self._parts.append(text[end:])

    @property
    def fields(self) -> list[Field]:
        """The placeholders, in their order in the text."""
        return [part for part in self._parts if isinstance(part, Field)]

    @property
    def lines_with_fields(self) -> frozenset[int]:
        """The numbers, from 0, of the lines into which an input's value goes."""
        line = 0
        lines = set()
        for part in self._parts:
            if isinstance(part, Field):
                lines.add(line)
            else:
                line += part.count("\n")
        return frozenset(lines)

    def fill(self, values: Mapping[str, Any]) -> str:
        """Return the text with these values in it, or raise `PointError` if one overflows its columns."""
        for field in self.fields:
            if overflow := field.overflow(values[field.name]):
                raise PointError(overflow)
        return "".join(part if isinstance(part, str) else part.fill(values[part.name]) for part in self._parts)


def _parse_field(match: re.Match[str], known: Mapping[str, str], place: str) -> Field:
    """Read one placeholder. An input's name may itself hold a colon, so the whole content is tried first."""
    name = match[1].strip()
    style = ""
    if name not in known and ":" in name:
        name, style = (part.strip() for part in name.rsplit(":", 1))
    if name not in known:
        escape = '{{"{{"}}'
        raise DistnetError(
            f"{place}: {match[0]} names no input. {suggestion(name, known)} For plain braces, write {escape}."
        )
    field = Field(known[name], style)
    try:
        field.fill(1.0)
    except ValueError:
        raise DistnetError(f"{place}: {style!r} in {match[0]} is no format for a number. Try .6e, .4f or d.") from None
    return field
