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


def level_key(word: Any) -> str:
    """Return a form of a category without case or padding, in which 2.0 is 2.

    It also lacks the apostrophe with which a spreadsheet keeps text from being a formula.
    """
    text = composed(composed(str(word)).strip().removeprefix("'").casefold())
    return text.removesuffix(".0") if text[:-2].lstrip("-").isdigit() else text


def in_one_spelling(words: list[str]) -> list[str]:
    """Give the words that differ only in their Unicode form one of those forms, and leave the others as they are.

    The composed form wins if it occurs, so the result does not depend on the order of the words.
    """
    distinct = set(words)
    spellings: dict[str, str] = {}
    for word in sorted(distinct):
        if word == composed(word) or composed(word) not in spellings:
            spellings[composed(word)] = word
    if len(spellings) == len(distinct):
        return words
    chosen = {word: spellings[composed(word)] for word in distinct}
    return [chosen[word] for word in words]


def places_among(
    known: Sequence[str], words: Iterable[str], keys: Sequence[Callable[[str], str]] = (str, composed)
) -> np.ndarray:
    """Return each word's position among the `known` ones, or -1.

    The `keys` are ever looser ways to compare. The first one under which a word equals just one known word counts.
    """
    listed = list(words)
    places = dict.fromkeys(listed, -1)
    for key in keys:
        counts = Counter(map(key, known))
        by_key = {key(word): place for place, word in enumerate(known) if counts[key(word)] == 1}
        for word in [word for word, place in places.items() if place < 0]:
            places[word] = by_key.get(key(word), -1)
    return np.array([places[word] for word in listed], int)
