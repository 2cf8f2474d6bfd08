"""Telling the numbers of a table's rows from its data."""

import re

# Headings such as "id", "run_no" and "sample", and the empty one.
_ROW_LABEL = re.compile(
    r"|unnamed\W*\d+|((eval|run|case|sample|point|row|job|sim|simulation|trial|design)[\s_.-]*)?"
    r"(id|idx|index|no|nr|num|number)|run|case|sample|point|row|job|sim|trial",
    re.IGNORECASE,
)
_WRITTEN_INDEX = re.compile(r"|unnamed\W*\d+|index", re.IGNORECASE)  # what pandas calls an index without a name


def names_row_labels(heading: str) -> bool:
    """Whether a column with this heading tells rows or runs apart, as ``id`` and ``run_no`` do."""
    return bool(_ROW_LABEL.fullmatch(heading.strip(" #%.")))


def names_written_index(heading: str) -> bool:
    """Whether a library, and not the user, gave this heading to the index of a table."""
    return bool(_WRITTEN_INDEX.fullmatch(heading.strip()))
