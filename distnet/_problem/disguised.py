"""Finding categories that a table holds in disguise.

One-hot columns stand for one categorical input. A column that is blank at some levels of another one is an input that
does not apply there. `column_forms` describes how both are recorded.

For example, the flags ``wood_oak`` and ``wood_pine``, which are never on (*hot*) together, are the input ``wood`` with
the categories oak and pine. A column ``coat`` that is blank whenever ``metal`` is steel is *idle* there.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .choice import MAX_CATEGORIES

# Columns are one input if independent ones would be mutually exclusive with less than this probability.
_BY_CHANCE = 1e-3
# A column that explains another's blanks has at most so many levels, and less than this share of blanks itself.
_MOST_LEVELS = 32
_MOST_BLANK_SHARE = 0.05
# The rows that a level needs, all blank, before that counts as a pattern.
_FEWEST_ROWS = 3
# Such levels must explain more than this share of a column's blanks.
_EXPLAINED_SHARE = 0.9
# To bound the work, levels are counted in so many rows, and so many columns are tried.
_SCREENED_ROWS = 256
_MOST_CANDIDATES = 256
# The common start of one-hot headings: the input's name, a separator, and any letters that all categories start with.
_HEADING_START = re.compile(r"(?P<name>.*?[^\W_]\)?)(?P<separator>\[T\.|[\W_]+)[^\W_]*")


class _Labels(NamedTuple):
    """What the headings of one-hot columns say."""

    name: str  # of the input, or empty if the headings share none
    words: list[str]  # the category of each column


def _labels(headings: Sequence[str]) -> _Labels:
    """Split headings such as ``wood_oak`` or ``C(wood)[T.oak]`` into the input's name and its categories."""
    common_start = ""
    for letters in zip(*headings, strict=False):
        if len(set(letters)) > 1:
            break
        common_start += letters[0]

    match = _HEADING_START.fullmatch(common_start)
    if match:
        closing = "]" if "[" in match["separator"] else ""
        words = [heading[match.end("separator") :].removesuffix(closing).strip() for heading in headings]
        if all(words) and len(set(words)) == len(words):
            return _Labels(match["name"], words)
    return _Labels("", list(headings))


def _is_one_input(hot: np.ndarray, named: bool) -> bool:
    """Tell whether mutually exclusive ``(rows, columns)`` flags are one input, and not exclusive by chance.

    Columns that are each on only once are factors that were tried one at a time.
    """
    counts = hot.sum(axis=0)
    if np.median(counts[counts > 0]) < 2 or not 1 < len(counts) < MAX_CATEGORIES:
        return False
    expected = (counts.sum() ** 2 - np.sum(counts**2)) / 2 / len(hot)  # rows with two on, if they were independent
    return bool(counts.sum() == len(hot) or named or math.exp(-expected) < _BY_CHANCE)


def _exclusive_neighbours(hot: np.ndarray, binary: np.ndarray, names: Sequence[str]) -> Iterator[list[int]]:
    """Yield groups of adjacent binary columns that are never on together. A group ends where its common name does."""
    group: list[int] = []
    is_taken = np.zeros(len(hot), bool)  # the rows in which a column of the group is on
    for j in range(len(names)):
        input_name = _labels([names[k] for k in group]).name if len(group) > 1 else ""
        if not binary[j] or (is_taken & hot[:, j]).any() or not names[j].startswith(input_name):
            # An unnamed flag may have joined the first columns of the next input by chance. Those move on.
            carried = []
            if binary[j] and not input_name:
                carried = [k for k in group[1:] if _labels([names[k], names[j]]).name]
            if hot[:, carried][hot[:, j]].any():
                carried = []
            yield [k for k in group if k not in carried]
            group = carried
            is_taken = np.asarray(hot[:, carried].any(axis=1))
        if binary[j]:
            group = [*group, j]
            is_taken = is_taken | hot[:, j]
    yield group


def one_hot_groups(points: np.ndarray, names: Sequence[str], free: np.ndarray) -> dict[str, dict[str, Any]]:
    """Find the one-hot inputs among those columns of complete ``(rows, columns)`` points that `free` marks.

    Each is returned under its name, as a ``one_hot`` form of `column_forms`.
    """
    low = points.min(axis=0)
    high = points.max(axis=0)
    high = np.where(high > low, high, 1.0)  # a category without a row has a column of zeros
    hot = points == high
    has_two_values = np.all(hot | (points == low), axis=0)
    binary = free & has_two_values & (hot.any(axis=0) | (low == 0)) & (low < high)

    groups = {}
    for columns in _exclusive_neighbours(hot, binary, names):
        name, words = _labels([names[j] for j in columns])
        flags = hot[:, columns]
        if flags.any(axis=0).sum() < 2 or not _is_one_input(flags, bool(name)):
            continue
        covers_all_rows = flags.any(axis=1).all()
        is_zero_or_one = np.all(low[columns] == 0) and np.all(high[columns] == 1)
        # Two unnamed columns that mirror each other are one factor with two levels, between which the user may ask.
        if not name and len(columns) == 2 and (covers_all_rows or not is_zero_or_one):
            continue

        name = name or f"{names[columns[0]]}..{names[columns[-1]]}"
        while name in names or name in groups:
            name += "_"
        base = "other"
        while base in words:
            base += "_"
        groups[name] = {
            "columns": [names[j] for j in columns],
            "places": columns,
            "words": words,
            "off": low[columns].tolist(),
            "on": high[columns].tolist(),
            "base": None if covers_all_rows else base,
        }
    return groups


class IdleColumn(NamedTuple):
    """A column that is always blank at some levels of another one."""

    column: int
    deciding_column: int
    levels: np.ndarray  # of the deciding column


def idle_cells(points: np.ndarray) -> Iterator[IdleColumn]:
    """Yield the columns of ``(rows, columns)`` points whose NaNs are nearly all explained by another one's levels."""
    blanks = np.isnan(points)
    with_blanks = np.flatnonzero((blanks.sum(axis=0) >= _FEWEST_ROWS) & ~blanks.all(axis=0)).tolist()
    if not with_blanks:
        return
    complete = np.flatnonzero(blanks.mean(axis=0) < _MOST_BLANK_SHARE).tolist()
    most_levels = min(_MOST_LEVELS, len(points) // _FEWEST_ROWS)
    with_few_levels = (k for k in complete if len(np.unique(points[:_SCREENED_ROWS, k])) <= most_levels)
    candidates = {
        k: np.unique(points[:, k], return_inverse=True, return_counts=True)
        for k in itertools.islice(with_few_levels, _MOST_CANDIDATES)
    }

    for j in with_blanks:
        best = None
        best_share = _EXPLAINED_SHARE
        for k, (levels, level_of_row, counts) in candidates.items():
            is_always_blank = np.bincount(level_of_row, blanks[:, j]) == counts
            is_idle = is_always_blank & (counts >= _FEWEST_ROWS) & np.isfinite(levels)
            share = counts[is_idle].sum() / blanks[:, j].sum()
            if share > best_share:
                best = IdleColumn(j, k, levels[is_idle])
                best_share = share
        if best is not None:
            yield best
