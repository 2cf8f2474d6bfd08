"""Cross-validation of the members, in rounds, so that little is spent on those that lose clearly."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._data.folds import Rows
from .._data.sample import Sample, Tasks, Without, Workspace
from .._fitters.gp.fitter import Data, Member, try_fold
from .._fitters.piecewise.refinement import fit_learned
from .._fitters.sparse.race import fit_sparse
from .._fitters.sparse.training import Scaling
from .._series.brackets import in_brackets
from .correction import process_factor

_OUTCLASSED = 2.5  # times the least error, once many points are tested


@dataclass
class Entry:
    """A dense member, or the sparse search in the basis of that name, and its results fold by fold."""

    member: Member | str
    results: list[Any] = field(default_factory=list)
    residuals: np.ndarray = field(default_factory=lambda: np.empty(0))


def _search_fold(sample: Sample, basis: str, scaling: Scaling, fold: Rows) -> tuple[np.ndarray, float]:
    rest = Without(sample, fold.places)
    fitted = fit_learned(rest, Workspace()) if basis == "learned" else fit_sparse(rest, Workspace(), basis)
    with np.errstate(all="ignore"):
        predicted = fitted.series.values(sample.inputs, fold.points)
        # The error in the jump brackets is reckoned apart.
        predicted = np.where(in_brackets(fitted.series, sample.inputs, fold.points), fold.values, predicted)
        return scaling.apply(predicted)[0], fitted.own_error


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt(np.average(values**2, weights=weights))


def _wildness(entry: Entry, data: Data | None) -> float:
    """A process can win on the folds, and go wild or fall back to its mean in a tail. It must not oust the others."""
    if not (isinstance(entry.member, Member) and data and any(family.tailed for family in data.families)):
        return 1.0
    return max(1.0, process_factor(entry.residuals, entry.results))


def cross_validate(
    members: Sequence[Member | str],
    sample: Sample,
    rows: Rows,
    scaling: Scaling,
    folds: list[np.ndarray],
    data: Data | None,
    tasks: Tasks,
    *,
    hasty: bool = False,
    floors: Mapping[Member | str, float] | None = None,
) -> list[Entry]:
    """The entries that stay in the race: if ``hasty``, the first round's winner. The dense members need ``data``.

    ``floors`` has what a search's final fit shows of its error: it may go astray where those of the folds do not.
    """

    def task(member: Member | str, fold: np.ndarray) -> Any:
        if isinstance(member, str):
            return partial(_search_fold, sample, member, scaling, rows.take(fold))
        assert data is not None
        return partial(try_fold, member, data, fold)

    entries = [Entry(member) for member in members]
    ends = {-(-len(folds) // share) for share in ((4, 2, 1) if len(members) > 1 else (1,))}
    for done, stop in pairwise(sorted({0, *ends})):
        pairs = [(entry, fold) for entry in entries for fold in folds[done:stop]]
        for (entry, _), result in zip(pairs, tasks.map("folds", [task(e.member, f) for e, f in pairs]), strict=True):
            entry.results.append(result)
        tested = rows.take(np.concatenate(folds[:stop]))
        for entry in entries:
            predicted = np.concatenate([result[0] for result in entry.results])
            entry.residuals = np.clip(np.nan_to_num(scaling.apply(tested.values)[0] - predicted, nan=1e50), -1e50, 1e50)
        errors = [
            max(root_mean_square(entry.residuals, tested.weights), (floors or {}).get(entry.member, 0.0))
            for entry in entries
        ]
        best = min(error * _wildness(entry, data) for entry, error in zip(entries, errors, strict=True))
        bar = min(errors) if hasty else best * _OUTCLASSED * (1 + 10 / len(tested.values))
        entries = [entry for entry, error in zip(entries, errors, strict=True) if error <= bar]
    return entries
