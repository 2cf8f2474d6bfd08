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

# The number of evenly spaced quantiles of an input on which its format is tried.
_QUANTILES = 1000
# A format is too coarse if it writes more than this share of an input's probability as one number.
_COARSE_SHARE = 0.009
# The tail probability out to which a format must hold an input. A rarer value that overflows fails its point.
_RAREST = 1e-6
# Bytes that are hashed, of all files together. Past that, a file's size and date stand for it.
_HASHED_BYTES = 64 << 20


def _refuse_overflow(field: Field, inputs: Inputs, values: list[object]) -> None:
    """Raise if a placeholder's width is too small for one of these values, or for its input's extremes."""
    column = inputs.names.index(field.name)
    marginal = inputs.marginals[column]
    extremes = marginal.nodes if isinstance(marginal, Levels) else marginal.quantile(np.array([_RAREST, 1 - _RAREST]))
    for value in [*inputs.cells(column, extremes), *values]:
        if overflow := field.overflow(value):
            raise DistnetError(f"{overflow}. Nothing was run.")


def _refuse_seed_format(field: Field) -> None:
    """Raise unless the format keeps every digit of a seed, and has room for them."""
    if overflow := field.overflow(LARGEST_SEED):
        raise DistnetError(f"{overflow}. Nothing was run.")
    if field.fill(LARGEST_SEED) == field.fill(LARGEST_SEED - 1):
        raise DistnetError(f"{field} drops digits of the seed, so runs would share one. Leave the format out.")


def _rounding_note(field: Field, inputs: Inputs) -> str | None:
    """Return a note if a placeholder's format is too coarse for its input, and raise if it cannot hold it."""
    column = inputs.names.index(field.name)
    marginal = inputs.marginals[column]
    probabilities = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    values = inputs.cells(column, marginal.quantile(probabilities))
    try:
        texts = Counter(map(field.fill, values))
    except ValueError:
        raise DistnetError(f"The format {field.format!r} does not suit {field.name}. Leave it out.") from None
    _refuse_overflow(field, inputs, values)

    commonest, count = texts.most_common(1)[0]
    merges_values = len(texts) < len(set(values))
    if merges_values and (marginal.discrete or count > _COARSE_SHARE * len(values)):
        return (
            f"{field} rounds away the variation of {field.name}: {count / _QUANTILES:.0%} of "
            f"its values become {commonest.strip()}. Give it more digits, or leave the format out."
        )
    return None


def format_notes(program: Program, inputs: Inputs) -> list[str]:
    """Return notes on inputs that the program never gets, or gets rounded. Raises if a value cannot be written."""
    fields = program.fields
    notes = []
    used = {field.name for field in fields}
    if unused := [name for name in inputs.names if name not in used]:
        notes.append(
            f"The program is never given {listing(unused)}, whose effect will be 0. Write {{{{{unused[0]}}}}} in a "
            "template or an argument."
        )
    for field in fields:
        if not field.format:
            continue
        if field.name == SEED and program.takes_seed:
            _refuse_seed_format(field)
        elif note := _rounding_note(field, inputs):
            notes.append(note)
    return notes


def _files_in(path: Path) -> Iterator[Path]:
    """Yield a file itself, or all files below a folder, in a fixed order."""
    if path.is_file():
        yield path
    for parent, folders, names in os.walk(path, followlinks=True):
        folders.sort()
        yield from filter(Path.is_file, (Path(parent, name) for name in sorted(names)))


def text_digest(settings: object, words: Sequence[str], paths: Sequence[Path]) -> str:
    """Return a SHA-256 of a command's settings, its command line and the files at `paths`, to notice an edit.

    The program itself counts too, and so do files that its arguments name by their whole path.
    """
    named = dict.fromkeys([shutil.which(words[0]) or "", *words])
    named_files = [Path(word) for word in named if os.path.isabs(word) and os.path.isfile(word)]
    digest = hashlib.sha256(repr((settings, words)).encode())
    bytes_left = _HASHED_BYTES
    for root in [*paths, *named_files]:
        for path in _files_in(root):
            status = path.stat()
            name = str(path.relative_to(root.parent))
            if os.access(path, os.R_OK) and status.st_size <= bytes_left:
                bytes_left -= status.st_size
                digest.update(repr((name, status.st_size, True)).encode())
                digest.update(path.read_bytes())
            else:
                digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()
