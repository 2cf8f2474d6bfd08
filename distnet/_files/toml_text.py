"""Reading a TOML file, with refusals that say how to correct the usual mistakes."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import DistnetError
from .text import read_text, warn_of_assumed_encoding

_ENCODING_ADVICE = "Save the file as UTF-8."  # A job file cannot name its own encoding.
_GENERAL_ADVICE = "Each line is a [section] or key = value, with quoted text, decimal points, and # before a title."
_STRING_OR_COMMENT = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|#.*""")
# What to say if the line that tomllib refuses matches a pattern, outside its strings and its comment.
_ADVICE_BY_MISTAKE = {
    r"[\u2018\u2019\u201c\u201d\u201e]": 'The line has curly quotes. Write straight ones, as in "text".',
    r"[\xa0\u202f\u3000]": "The line has a non-breaking or wide space. Write a plain space.",
    r"\u2212": "The line has a typographic minus sign. Write a hyphen, as in -1.",
    r"[=\[,]\s*(True|TRUE|False|FALSE)\b": "Write true and false in lower case.",
    r"^[^=]*=\s*[+-]?\d+,\d": "Write a number with a decimal point and no comma, as in 0.5 or 1000.",
    r"[\s=\[,+-][\d.]+[dD][+-]?\d": "Write an exponent with e, as in 1.5e3.",
    r"[\s=\[,+-](\.\d|\d+\.(?!\d))": "Write a digit on each side of a decimal point, as in 0.5 or 2.0.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file. A refusal gives the line's number but never its text, which may hold a credential."""
    text, encoding_is_assumed = read_text(path, advice=_ENCODING_ADVICE)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise DistnetError(f"{path} is not valid TOML: {error}. {_advice(text, str(error))}") from None
    if encoding_is_assumed:
        warn_of_assumed_encoding(path, _strings_in(document), _ENCODING_ADVICE)
    return document


def _advice(text: str, message: str) -> str:
    """Say how to correct the line of `text` that tomllib's `message` is about."""
    if re.search(r"\\|hex|scape", message):
        return "Write paths with / or in single quotes."
    position = re.search(r"at line (\d+)", message)
    line_index = int(position[1]) - 1 if position else -1  # Otherwise it is "at end of document".
    line = _STRING_OR_COMMENT.sub("", text.split("\n")[line_index])
    for mistake, advice in _ADVICE_BY_MISTAKE.items():
        if re.search(mistake, line):
            return advice
    return _GENERAL_ADVICE


def _strings_in(value: object) -> Iterator[str]:
    """Yield every key and every string in a parsed document."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _strings_in([*value, *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _strings_in(item)
