"""Categories in disguise: one-hot columns, and an input that is blank where it does not apply."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .choice import MAX_WORDS

_BY_CHANCE = 1e-3  # that independent columns are never on together
_MOST_KINDS, _FEWEST_OF_A_KIND = 32, 3


def _labels(names: Sequence[str]) -> tuple[str, list[str]]:
    """The category's name, or a blank, and its words, as in ``wood_oak`` or ``C(wood)[T.oak]``."""
    start = "".join(own[0] for own in itertools.takewhile(lambda own: len(set(own)) == 1, zip(*names, strict=False)))
    if found := re.fullmatch(r"(.*?[^\W_]\)?)(\[T\.|[\W_]+)[^\W_]*", start):
        cut = found.end(2)
        words = [name[cut:].removesuffix("]" if "[" in found[2] else "").strip() for name in names]
        if all(words) and len(set(words)) == len(words):
            return found[1], words
    return "", list(names)


def _is_one_category(hot: np.ndarray, named: bool) -> bool:
    """Columns that are never on together. Where each is on once, they are factors that were tried one at a time."""
    counts = hot.sum(axis=0)
    if np.median(counts[counts > 0]) < 2 or not 1 < len(counts) < MAX_WORDS:
        return False
    expected = (counts.sum() ** 2 - np.sum(counts**2)) / 2 / len(hot)  # rows with two on, if they were independent
    return bool(counts.sum() == len(hot) or named or math.exp(-expected) < _BY_CHANCE)


def _runs_of_columns(hot: np.ndarray, binary: np.ndarray, names: Sequence[str]) -> Iterator[list[int]]:
    """Neighbours that are never on together. A run ends where its names do."""
    run, taken = list[int](), np.zeros(len(hot), bool)
    for j in range(len(names)):
        stem = _labels([names[k] for k in run])[0] if len(run) > 1 else ""
        if not binary[j] or (taken & hot[:, j]).any() or not names[j].startswith(stem):
            # An unnamed flag may have joined the first columns of the next category by chance.
            keep = [k for k in run[1:] if binary[j] and not stem and _labels([names[k], names[j]])[0]]
            keep = [] if hot[:, keep][hot[:, j]].any() else keep
            yield [k for k in run if k not in keep]
            run, taken = keep, np.asarray(hot[:, keep].any(axis=1))
        if binary[j]:
            run, taken = [*run, j], taken | hot[:, j]
    yield run


def one_hot_groups(points: np.ndarray, names: Sequence[str], free: np.ndarray) -> dict[str, dict[str, Any]]:
    """Among the ``free`` columns of complete rows, by the category's name, in the form of `column_forms`."""
    low, high = points.min(axis=0), points.max(axis=0)
    high = np.where(high > low, high, 1.0)  # a word without a row has a column of zeros
    hot = points == high
    binary = free & np.all(hot | (points == low), axis=0) & (hot.any(axis=0) | (low == 0)) & (low < high)
    groups = {}
    for run in _runs_of_columns(hot, binary, names):
        (name, words), own = _labels([names[j] for j in run]), hot[:, run]
        whole, plain = own.any(axis=1).all(), np.all(low[run] == 0) and np.all(high[run] == 1)
        if own.any(axis=0).sum() < 2 or not _is_one_category(own, bool(name)):
            continue
        # Two that mirror each other are one factor with two levels, between which the user may ask.
        if (len(run) == 2 and whole and not name) or not (plain or name or len(run) > 2):
            continue
        name, base = name or f"{names[run[0]]}..{names[run[-1]]}", "other"
        while name in names or name in groups:
            name += "_"
        while base in words:
            base += "_"
        ends = {"off": low[run].tolist(), "on": high[run].tolist(), "base": None if whole else base}
        groups[name] = {"columns": [names[j] for j in run], "places": run, "words": words, **ends}
    return groups


def idle_cells(points: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
    """A column, another one, and its levels at which the first is always blank. They explain nearly all its blanks."""
    blanks = np.isnan(points)
    gappy = np.flatnonzero((blanks.sum(axis=0) >= _FEWEST_OF_A_KIND) & ~blanks.all(axis=0)).tolist()
    complete = np.flatnonzero(blanks.mean(axis=0) < 0.05).tolist() if gappy else []
    few = (k for k in complete if len(np.unique(points[:256, k])) <= min(_MOST_KINDS, len(points) // _FEWEST_OF_A_KIND))
    kinds = {k: np.unique(points[:, k], return_inverse=True, return_counts=True) for k in itertools.islice(few, 256)}
    for j in gappy:
        best, found = 0.9, None
        for k, (levels, places, counts) in kinds.items():
            idle = (np.bincount(places, blanks[:, j]) == counts) & (counts >= _FEWEST_OF_A_KIND) & np.isfinite(levels)
            if (share := counts[idle].sum() / blanks[:, j].sum()) > best:
                best, found = share, (j, k, levels[idle])
        yield from filter(None, [found])
