"""A file that a program has appended to, and altered copies of it that show which part a reader uses.

Suppose that a log was copied with the old line ``drag 1.5``, and the run appended ``drag 2.5``. If the reader's
result changes once the old line has another number, it uses the old part.
"""

import re
from typing import NamedTuple

# The first digit of a number. One in a name, a date or a time is none, since a reader may look for that.
_FIRST_DIGIT = re.compile(rb"(?<![\w./\[])(?<!\d[-:])(\.?)(\d)(?!\d*[-:/]\d)")
# Changes every digit into another, and none into 0, so that a number keeps its form.
_OTHER_DIGIT = bytes.maketrans(b"0123456789", b"1234567898")
# A cell of a delimited table that holds only a number.
_NUMBER_CELL = re.compile(rb"(?:^|[,;|\t])[ \"]*[-+]?[\d.]+(?:[eEdD][-+]?\d+)?[ \"]*(?:[,;|\t]|$)")
# Letters that are not the exponent mark of a number.
_WORD = re.compile(rb"[A-Za-z]{2}|(?<![\d.])[A-Za-z]")


class Original(NamedTuple):
    """What a file held before the run."""

    content: bytes
    filled_lines: frozenset[int] = frozenset()  # of a template: those that hold this run's inputs, and so are not old


def _with_other_numbers(text: bytes) -> bytes:
    """Return a text with the first digit of each number changed."""
    return _FIRST_DIGIT.sub(lambda match: match[1] + match[2].translate(_OTHER_DIGIT), text)


def _is_heading(line: bytes) -> bool:
    """Say whether a line can be a title or a header: it is blank, or has words and no cell that is a number."""
    return not line.strip() or bool(_WORD.search(line) and not _NUMBER_CELL.search(line.strip()))


class AppendedFile(NamedTuple):
    """A file after the run, as the part that it began with and the part that the program added."""

    old: bytes
    new: bytes
    filled_lines: frozenset[int]

    @classmethod
    def of(cls, original: Original, content: bytes) -> "AppendedFile | None":
        """Split a file's content, or return None if it was written anew."""
        old = original.content
        if not content.startswith(old):
            return None
        if old[-1:].isdigit() and re.match(rb"[\w.]", content[len(old) : len(old) + 1]):
            old = old[: old.rfind(b"\n") + 1]  # an old 0 is also the start of a 0.5 that replaced it
        return cls(old, content[len(old) :], original.filled_lines) if old else None

    def with_other_old_numbers(self, spare_header: bool) -> bytes:
        """Return the content with each old number changed. Every line keeps its length and its form."""
        lines = self.old.split(b"\n")
        in_header = spare_header
        for number, line in enumerate(lines):
            in_header = in_header and _is_heading(line)
            if not in_header and number not in self.filled_lines:
                lines[number] = _with_other_numbers(line)
        return b"\n".join(lines) + self.new

    def with_other_new_numbers(self) -> bytes:
        """Return the content with each number that the program wrote changed."""
        return self.old + _with_other_numbers(self.new)
