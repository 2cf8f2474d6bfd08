"""Reading a user's file as text, whether it is a text file or a sheet of a workbook."""

import codecs
import contextlib
import re
from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

from .._errors import DistnetError, warn
from .workbook import workbook_text

FilePath: TypeAlias = str | PathLike[str]

MOST_BYTES = 4_000_000_000  # A file is read whole, so a larger one is more likely a wrong path than a table.
ENCODING_ADVICE = (
    "Save the file as UTF-8, or name its encoding, such as cp1251: with encoding= in Python, --encoding in a command, "
    "or the key encoding in a job file."
)

# A table of numbers has too few letters to tell code pages apart, so only these are recognised unasked.
_USUAL_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "cp1252"]
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # The mark of UTF-32 LE starts with the first.
_ZIP_SIGNATURE = b"PK\x03\x04"  # An .xlsx workbook is a zip archive.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_GZIP_SIGNATURE = b"\x1f\x8b"


class FileText(NamedTuple):
    """The content of a file, with ``\\n`` as its only line end."""

    text: str
    encoding_is_assumed: bool = False  # It was read as Windows-1252, which another code page can pass for.


def read_text(
    path: FilePath,
    encoding: str | None = None,
    *,
    most_bytes: int = MOST_BYTES,
    rate_sheet: Callable[[str], int] = lambda _: 0,
    advice: str = ENCODING_ADVICE,
) -> FileText:
    """Read a text file, or one sheet of a workbook as tab-separated text.

    `encoding` is that of a text file which is not Unicode. `advice` ends the refusal of one that cannot be decoded.
    The sheet is the one that the path names after a ``#``, or else the one whose text `rate_sheet` rates highest.
    """
    path = Path(path)
    sheet = None
    path_and_sheet = re.fullmatch(r"(?is)(.+\.xls[xm])#(.+)", str(path))
    if path_and_sheet and not path.exists():
        path = Path(path_and_sheet[1])
        sheet = path_and_sheet[2]

    data = _read_bytes(path, most_bytes)
    if data.startswith(_ZIP_SIGNATURE):
        return FileText(workbook_text(data, path, sheet, rate_sheet))
    if data.startswith((_XLS_SIGNATURE, _GZIP_SIGNATURE)):
        raise DistnetError(f"{path} is an old workbook or an archive. Save it as .xlsx, or as plain text such as CSV.")

    text, encoding_is_assumed = _decode(data, path, encoding, advice)
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    text = text.replace("\ufeff", "").replace("\u200b", "")  # byte-order marks and zero-width spaces
    if "\0" in text:
        raise DistnetError(f"{path} is not a text file, or has an unusual encoding. {advice}")
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text).replace("\r", "\n")
    return FileText(text, encoding_is_assumed)


def check_encoding(encoding: str | None) -> str | None:
    """Return the user's `encoding` option, after refusing one that Python does not know."""
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise DistnetError(f"encoding must name a text encoding, such as 'cp1251'; got {encoding!r}.") from None
    return encoding


def warn_of_assumed_encoding(path: FilePath, names: Iterable[str], advice: str = ENCODING_ADVICE) -> None:
    """Warn if any of the `names` that were read as Windows-1252 would be spelled otherwise in another code page."""
    name = next((name for name in names if not name.isascii()), None)
    if name is not None:
        warn([f"{path} is not UTF-8; it is read as Windows-1252, which gives {name!r}. Is that wrong? {advice}"])


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    """Read a file or a pipe whole, unless it is larger than `most_bytes`."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # 0 for a pipe
            data = b"" if size > most_bytes else file.read(-1 if size else most_bytes + 1)
    except OSError as error:
        raise DistnetError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if max(size, len(data)) > most_bytes:
        raise DistnetError(f"{path} is larger than {most_bytes // 10**6:,} MB. Check the path, or split it.")
    return data


def _decode(data: bytes, path: Path, encoding: str | None, advice: str) -> FileText:
    """Turn bytes into text. One `encoding` serves all of a job's files, so it leaves those in Unicode alone."""
    check_encoding(encoding)
    # On a short table, charset_normalizer often prefers Windows-1252 to valid UTF-8. Zero bytes are a sign of UTF-16.
    if b"\0" not in data.rstrip(b"\0"):
        with contextlib.suppress(UnicodeDecodeError):
            return FileText(data.decode("utf-8"))

    if encoding is not None and (not data.startswith(_UTF16_MARKS) or data.startswith(codecs.BOM_UTF32_LE)):
        try:
            return FileText(data.decode(encoding))
        except UnicodeError as error:
            raise DistnetError(f"{path} is not valid {encoding} ({error}). {advice}") from None

    import charset_normalizer  # It takes 30 ms to load, and most files are UTF-8.

    match = charset_normalizer.from_bytes(data, cp_isolation=_USUAL_ENCODINGS).best()
    # Almost any bytes pass for UTF-16, but without the zero bytes of its digits and line ends they are no table.
    if match is None or (match.encoding == "utf_16_le" and b"\0" not in data):
        raise DistnetError(f"{path} is not a text file in UTF-8, or its encoding is unclear. {advice}")
    return FileText(str(match), encoding_is_assumed=match.encoding == "cp1252")
