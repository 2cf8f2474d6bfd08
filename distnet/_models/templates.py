"""Text with ``{{name}}`` or ``{{name:.6e}}`` where an input's value goes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._errors import DistnetError, suggestion
from .model import PointError

_PLACEHOLDER = re.compile(r'\{\{"\{\{"\}\}|\{\{([^{}\n]*)\}\}')
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d+)[,_]?(?:\.(\d+))?")


class Field(NamedTuple):
    name: str
    format: str

    def fill(self, value: Any) -> str:
        if self.format.endswith("d") and isinstance(value, float):
            value = round(value)
        return format(value, self.format)

    def overflow(self, value: Any) -> str | None:
        """In words. A width that leaves no room beside the decimals, as in ``1.3f``, sets no columns."""
        found, text = _WIDTH.match(self.format), self.fill(value)
        if not found or len(text) <= int(found[1]) or int(found[1]) <= int(found[2] or 0) + 1:
            return None
        return (
            f"{self} overflows its {int(found[1])} columns with {text}, which would shift what follows. Widen the "
            "format, give fewer decimals, or leave the width out"
        )

    def __str__(self) -> str:
        return f"{{{{{self.name}:{self.format}}}}}"


class Template:
    """``source`` names the text in messages."""

    def __init__(self, text: str, names: Sequence[str], source: str) -> None:
        self._parts: list[str | Field] = []
        known, end, line = {name.strip(): name for name in names}, 0, 1
        for found in _PLACEHOLDER.finditer(text):
            line += text.count("\n", end, found.start())
            place = f"{source}, line {line}" if "\n" in text else source
            self._parts += [text[end : found.start()], "{{" if found[1] is None else _field(found, known, place)]
            end = found.end()
        self._parts.append(text[end:])

    @property
    def fields(self) -> list[Field]:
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
        for field in self.fields:
            if overflow := field.overflow(values[field.name]):
                raise PointError(overflow)
        return "".join(part if isinstance(part, str) else part.fill(values[part.name]) for part in self._parts)


def _field(found: re.Match[str], known: Mapping[str, str], place: str) -> Field:
    name, style = found[1].strip(), ""
    if name not in known and ":" in name:
        name, style = (part.strip() for part in name.rsplit(":", 1))
    if name not in known:
        raise DistnetError(
            f'{place}: {found[0]} names no input. {suggestion(name, known)} For plain braces, write {{{{"{{{{"}}}}.'
        )
    field = Field(known[name], style)
    try:
        field.fill(1.0)
    except ValueError:
        raise DistnetError(f"{place}: {style!r} in {found[0]} is no format for a number. Try .6e, .4f or d.") from None
    return field
