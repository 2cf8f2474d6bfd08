"""TOML as people type it. Slips that can mean only one thing are mended, and the rest refused by line.

``tomllib`` does the parsing. The repairs stay since job files with these slips run in a release, and it refuses them.
"""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._errors import DistnetError
from .text import check_guess, read_text

_UNTOUCHED = re.compile(r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)''')
_END = r"(?=\s*([,\]}]|$))"
_SLIPS = [
    (r"[\xa0\u202f\u3000]", " "),
    ("\u2212", "-"),
    (r"[\u201c\u201d\u201e]", '"'),
    (r"[\u2018\u2019]", "'"),
    (r"^(\s*[\w-]+\s*=\s*[+-]?(?:0|\d{4,}|\d+(?=,(?!\d{3}\b)))),(\d+(?:[eE][+-]?\d+)?\s*)$", r"\1.\2"),
    (rf"(?<![\w.])([\d.]+)[dD]([+-]?\d+){_END}", r"\1e\2"),
    (r"(?<=[\s=\[,+-])\.(?=\d)", "0."),
    (r"(?<![\w.])(\d+)\.(?=[eE][+-]?\d|\s*[,\]}]|\s*$)", r"\1.0"),
    (rf"\b(True|TRUE){_END}", "true"),
    (rf"\b(False|FALSE){_END}", "false"),
]


def _mend(text: str) -> str:
    parts = _UNTOUCHED.split(text)
    for pattern, replacement in _SLIPS:
        parts[::2] = [re.sub(pattern, replacement, part, flags=re.MULTILINE) for part in parts[::2]]
    return "".join(parts)


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _words(item)


def read_toml(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        try:
            document = tomllib.loads(_mend(text))
        except tomllib.TOMLDecodeError as error:
            # The line itself is not quoted, since it may hold a credential.
            hint = (
                "Write paths with / or in single quotes."
                if re.search(r"\\|hex|scape", str(error))
                else "Each line is a [section] or key = value, with quoted text, decimal points, and # before a title."
            )
            raise DistnetError(f"{path} is not valid TOML: {error}. {hint}") from None
    if guessed:
        check_guess(path, _words(document))
    return document
