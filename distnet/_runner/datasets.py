"""From a store's runs to the dataset of a fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.parts import ListedPart
from .._data.record import StoreRecord
from .._design.nets import SMALL_BUDGET
from .._problem.combinations import combination_probabilities, covered_probability
from .._problem.copula import scores_of
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._problem.widening import within_reach
from .._store.design import EXISTING, LISTS, Design
from .._store.raw_results import read_raw
from .._store.run import RunStore
from .study import Study

_LEAST_REACH = 64  # runs
# The probability that a census must cover. A count without an upper end always has rarer values.
_CENSUS_SHARE = 0.99


class Gathered(NamedTuple):
    dataset: Dataset
    evaluations: int
    failures: int
    notes: list[str]


def _on_nets(store: RunStore, study: Study, layout: Outputs, design: Design, failed: dict[int, np.ndarray]) -> Dataset:
    hold_out = study.method.holds_out(study.inputs.dim, design)
    return Dataset.on_nets(store, study.inputs, layout, design, failed, hold_out=hold_out)


def _weights(inputs: Inputs, points: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
    """A run further out than a sample of their number would reach must not bend the series, or rule its error."""
    if not len(tailed := np.flatnonzero(np.isinf(inputs.high - inputs.low))) or not inside.any():
        return None
    from scipy.special import chdtrc

    scores = scores_of(inputs.to_unit(inputs.decoupled(points[inside]).T[tailed], tailed))
    own, weights = (
        chdtrc(len(tailed), np.sum(scores**2, axis=0)) * max(inside.sum(), _LEAST_REACH),
        np.zeros(len(points)),
    )
    weights[inside] = np.clip(own, 1e-6, 1) / np.clip(own, 1e-6, 1).mean()
    return weights


def _is_census(inputs: Inputs, points: np.ndarray, failed: np.ndarray) -> bool:
    """Tell whether all but very rare combinations have been tried, and they are too few for cross-validation."""
    if covered_probability(inputs, points) < _CENSUS_SHARE:
        return False
    from .._selection.fitting import FEWEST_POINTS  # it loads much of SciPy

    return len(np.unique(points[~failed], axis=0)) < FEWEST_POINTS


def _listed(record: StoreRecord, rows: slice | np.ndarray, seed: int) -> tuple[Dataset, list[str]]:
    inputs, layout, points, values = record.inputs, record.outputs, record.points(rows), record.values(rows)
    dataset, notes = Dataset(inputs, layout, (), seed), list[str]()
    if layout.curves:
        from .._data.common_grid import on_common_grids  # it loads much of SciPy

        layout, values, resampling, notes = on_common_grids(layout, values, record.results())
        dataset = replace(dataset, outputs=layout, resampling=resampling)
    inside = ~np.ravel(inputs.outside(points).any(axis=1))
    near = within_reach(inputs, points) & ~inside & ~record.failed[rows]
    unused = ~inside & ~near & ~record.failed[rows]
    if count := int(unused.sum() + near.sum() * bool(layout.arrays)):
        notes.append(
            f"{count:,} existing runs lie outside the inputs' ranges, where they cannot inform "
            f"{'a curve or field' if layout.arrays else 'this fit'}. The budget counts them all the same."
        )
    part = ListedPart(points, values, np.flatnonzero(inside), _weights(inputs, points, inside))
    if _is_census(inputs, points, record.failed[rows]):
        probabilities = combination_probabilities(inputs, points)
        part = replace(part, all_weights=probabilities / probabilities[inside].mean(), is_census=True)
        notes.append("The runs are too few to test each other, so the error figure holds only at them, without noise.")
    return replace(
        dataset, parts=(part,), beyond=replace(part, rows=np.flatnonzero(near)) if near.any() else None
    ), notes


def gathered(store: RunStore, study: Study, design: Design, failed: dict[int, np.ndarray]) -> Gathered:
    """``failed`` is by stream. Few runs on nets are listed with the others, to share the folds alike."""
    assert store.outputs is not None
    layout, on_nets = store.outputs.with_coords(study.coords or store.coords), sum(size for _, size in design.nets())
    record = StoreRecord(store, study.inputs, design, layout)
    listed = np.isin(record.addresses[:, 0], list(LISTS)) if design.listed or design.budget else np.zeros(0, bool)
    is_whole = not design.budget or np.sum(~listed) == on_nets
    if is_whole and not listed.any():
        dataset = _on_nets(store, study, layout, design, failed)
        dataset, notes = dataset.with_curves(read_raw(store.location)) if layout.curves else (dataset, [])
        return Gathered(dataset, on_nets, sum(map(len, failed.values())), notes)
    beside_nets = is_whole and on_nets > SMALL_BUDGET and not layout.curves
    dataset, notes = _listed(record, np.flatnonzero(listed) if beside_nets else slice(None), store.seed)
    if beside_nets:
        nets = _on_nets(store, study, layout, design, failed)
        has_runs = np.isfinite((part := dataset.parts[0]).values(0, part.size)).any()
        dataset = replace(nets, parts=(*nets.parts, part) if has_runs else nets.parts)
    elif np.mean(record.addresses[:, 0] == EXISTING) > 0.5:  # a table may keep to a few levels
        from .._problem.observed import degree_limits  # it loads SciPy's stats

        if len(points := dataset.points(np.arange(dataset.starts[-1]))):
            limits, about_columns = degree_limits(np.unique(points, axis=0), study.inputs)
            dataset, notes = replace(dataset, most_degrees=limits), notes + about_columns
    return Gathered(dataset, len(record), int(record.failed.sum()), notes)
