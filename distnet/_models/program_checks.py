"""What can be known of a program before it runs: how its inputs are written, and whether its text has changed."""

import hashlib
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._errors import DistnetError, listing
from .._problem.choice import Levels
from .._problem.inputs import Inputs
from .._store.seeds import LARGEST_SEED
from .arguments import SEED
from .program import Program
from .templates import Field

_COARSE_SHARE = 0.009  # of an input's probability, written as one number
_RAREST = 1e-6  # a rarer value that overflows its format fails its point
_HASHED_BYTES = 64 << 20  # of all files; past that, a file's size and date stand for it


def _refuse_overflow(field: Field, inputs: Inputs, values: list[object]) -> None:
    marginal = inputs.marginals[j := inputs.names.index(field.name)]
    rare = marginal.nodes if isinstance(marginal, Levels) else marginal.quantile(np.array([_RAREST, 1 - _RAREST]))
    if overflow := next(filter(None, map(field.overflow, [*inputs.cells(j, rare), *values])), None):
        raise DistnetError(f"{overflow}. Nothing was run.")


def _refuse_seed_format(field: Field) -> None:
    """Raise unless the format keeps every digit of a seed, and has room for them."""
    if overflow := field.overflow(LARGEST_SEED):
        raise DistnetError(f"{overflow}. Nothing was run.")
    if field.fill(LARGEST_SEED) == field.fill(LARGEST_SEED - 1):
        raise DistnetError(f"{field} drops digits of the seed, so runs would share one. Leave the format out.")


def format_notes(program: Program, inputs: Inputs) -> list[str]:
    """Raises if a value cannot be written."""
    fields = program.fields
    notes = []
    used = {field.name for field in fields}
    if unused := [name for name in inputs.names if name not in used]:
        notes.append(
            f"The program is never given {listing(unused)}, whose effect will be 0. Write {{{{{unused[0]}}}}} in a "
            "template or an argument."
        )
    shares = (np.arange(1000) + 0.5) / 1000
    for field in (each for each in fields if each.format):
        if field.name == SEED and program.takes_seed:
            _refuse_seed_format(field)
            continue
        marginal = inputs.marginals[inputs.names.index(field.name)]
        values = inputs.cells(inputs.names.index(field.name), marginal.quantile(shares.copy()))
        try:
            texts = Counter(map(field.fill, values))
        except ValueError:
            raise DistnetError(f"The format {field.format!r} does not suit {field.name}. Leave it out.") from None
        _refuse_overflow(field, inputs, values)
        if len(texts) < len(set(values)) and (marginal.discrete or max(texts.values()) > _COARSE_SHARE * len(values)):
            text, count = texts.most_common(1)[0]
            notes.append(
                f"{field} rounds away the variation of {field.name}: {count / 1000:.0%} of "
                f"its values become {text.strip()}. Give it more digits, or leave the format out."
            )
    return notes


def _files_in(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    for parent, folders, names in os.walk(path, followlinks=True):
        folders.sort()
        yield from filter(Path.is_file, (Path(parent, name) for name in sorted(names)))


def text_digest(settings: object, words: Sequence[str], paths: Sequence[Path]) -> str:
    """The program itself counts too, and so do files that its arguments name by their whole path."""
    named = [shutil.which(words[0]) or "", *words]
    digest, room = hashlib.sha256(repr((settings, words)).encode()), _HASHED_BYTES
    for root in [
        *paths,
        *(Path(word) for word in dict.fromkeys(named) if os.path.isabs(word) and os.path.isfile(word)),
    ]:
        for path in _files_in(root):
            found, hashed = path.stat(), os.access(path, os.R_OK) and path.stat().st_size <= room
            room -= found.st_size * hashed
            digest.update(
                repr((str(path.relative_to(root.parent)), found.st_size, hashed or found.st_mtime_ns)).encode()
            )
            digest.update(path.read_bytes() if hashed else b"")
    return digest.hexdigest()
