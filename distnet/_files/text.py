"""Users' text files, however they were saved."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .._errors import DistnetError, DistnetWarning
from .workbook import workbook_text

MOST_BYTES = 4_000_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1257 cp932 gbk cp949 cp950 cp1255 cp1256 cp850 cp437 mac_roman"
# What other code pages look like when read as Windows-1252: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[^\x00-\x7f\xa0°µ²³·×\xc0-\xff€–—‘’“”šžœŠŽŒ]|[²³][a-z]|(?<![^\W\d])[\xc0-\xff]{1,2}(?![^\W\d])"  # noqa: RUF001
)


def _decode(data: bytes, path: Path, expected: Iterable[str]) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if encoding is None and start.count(0) > len(start) // 4 and start.strip(b"\0"):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            raise DistnetError(
                f"{path} is cut short or is not valid {encoding} ({error.reason}). Save it again."
            ) from None
    names = [name.casefold() for name in expected if not name.isascii()]
    head = data[: 1 << 16]

    def matches(page: str) -> int:
        text = head.decode(page, "replace").casefold()
        return sum(name in text for name in names)

    page = max(_CODE_PAGES.split(), key=matches)
    return data.decode(page, "replace"), matches(page) == 0


def read_text(
    path: Any, expected: Iterable[str] = (), most_bytes: int = MOST_BYTES, merit: Callable[[str], int] = lambda _: 0
) -> tuple[str, bool]:
    """The file with plain line ends, and whether its code page is a guess. Names ``expected`` in it settle that.

    Of a workbook it is the sheet that the path names after a ``#``, or else the one of most ``merit``.
    """
    path, sheet = Path(path), None
    if not path.exists() and (named := re.fullmatch(r"(?is)(.+\.xls[xm])#(.+)", str(path))):
        path, sheet = Path(named[1]), named[2]
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # 0 for a pipe
            data = b"" if size > most_bytes else file.read(-1 if size else most_bytes + 1)
    except OSError as error:
        raise DistnetError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if max(size, len(data)) > most_bytes:
        raise DistnetError(f"{path} is larger than {most_bytes // 10**6:,} MB. Check the path, or split it.")
    if data.startswith(b"PK\x03\x04"):
        return workbook_text(data, path, sheet, merit), False
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DistnetError(f"{path} is an old workbook or an archive. Save it as .xlsx, or as plain text such as CSV.")
    text, guessed = _decode(data, path, expected)
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:
        raise DistnetError(f"{path} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r+\n", "\n", text).replace("\r", "\n") if "\r" in text else text, guessed


def check_guess(path: Any, words: Iterable[str]) -> None:
    """Names that were read with a guessed code page: accept Western ones aloud, and refuse the others."""
    foreign = [word for word in words if not word.isascii()]
    for word in foreign:
        if _NOT_WESTERN.search(word):
            raise DistnetError(
                f"{path} is not UTF-8, and the code page of {word!r} is unclear. Save the file as UTF-8."
            )
    if foreign:
        message = f"{path} is not UTF-8; it is read as Windows-1252, which gives {foreign[0]!r}."
        warnings.warn(message, DistnetWarning, stacklevel=2)
