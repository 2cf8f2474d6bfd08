"""When two pieces of text are the same category.

Unicode has two forms of most accented letters: one character (NFC), or a letter and a combining mark (NFD).
They look alike, and which one a file holds depends on the system that wrote it.
"""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np


def composed(text: str) -> str:
    """Return the NFC form, which is the same for all Unicode forms of one text."""
    return unicodedata.normalize("NFC", text)


def level_key(category: Any) -> str:
    """Return a form of a category without case or padding, in which 2.0 is 2.

    It also lacks the apostrophe with which a spreadsheet keeps text from being a formula.
    """
    # Folding the case can take a letter apart again, so the text is composed both before and after it.
    text = composed(composed(str(category)).strip().removeprefix("'").casefold())
    return text.removesuffix(".0") if text[:-2].lstrip("-").isdigit() else text


def in_one_spelling(categories: list[str]) -> list[str]:
    """Give categories that differ only in their Unicode form one of those forms, and leave the others as they are.

    The composed form wins if it occurs, so the result does not depend on their order.
    """
    distinct = set(categories)
    spellings: dict[str, str] = {}
    for category in sorted(distinct):
        if category == composed(category) or composed(category) not in spellings:
            spellings[composed(category)] = category
    if len(spellings) == len(distinct):
        return categories
    chosen = {category: spellings[composed(category)] for category in distinct}
    return [chosen[category] for category in categories]


def places_among(
    known: Sequence[str], categories: Iterable[str], keys: Sequence[Callable[[str], str]] = (str, composed)
) -> np.ndarray:
    """Return each category's index among the `known` ones, or -1.

    The `keys` are ever looser ways to compare. The first one under which it equals just one known category counts.
    """
    listed = list(categories)
    places = dict.fromkeys(listed, -1)
    for key in keys:
        counts = Counter(map(key, known))
        by_key = {key(category): place for place, category in enumerate(known) if counts[key(category)] == 1}
        for category in [category for category, place in places.items() if place < 0]:
            places[category] = by_key.get(key(category), -1)
    return np.array([places[category] for category in listed], int)
