"""From a store's runs to the dataset of a fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.noise_evidence import verdicts_of_table
from .._data.parts import ListedPart
from .._data.record import StoreRecord
from .._data.repeats import RepeatedRuns
from .._design.nets import SMALL_BUDGET
from .._problem.combinations import combination_probabilities, covered_probability
from .._problem.copula import scores_of
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, failed_rows
from .._problem.widening import within_reach
from .._store.design import CHOSEN, EXISTING, HELD_OUT, REPEATED, Design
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


def _repeated_runs(store: RunStore, inputs: Inputs, layout: Outputs) -> RepeatedRuns | None:
    """Return a noisy model's good repeats with the runs that they repeat, or None if it has none."""
    if not (store.extent.repeated and store.noise.noisy):
        return None
    record = StoreRecord(store, inputs, store.extent, layout)
    repeats = np.column_stack([np.full(store.extent.repeated, REPEATED), np.arange(store.extent.repeated)])
    failed = failed_rows(record.values_at(np.vstack([store.originals, repeats])), layout)
    is_good = ~failed.reshape(2, -1).any(axis=0)
    if not is_good.any():
        return None
    originals, owners, counts = np.unique(store.originals[is_good], axis=0, return_inverse=True, return_counts=True)
    addresses = np.vstack([originals, repeats[is_good]])
    owners = np.append(np.arange(len(originals)), owners)
    is_fair = np.append(counts == 1, np.ones(counts.sum(), bool))
    points = np.vstack([store.points(inputs, stream, np.array([number])) for stream, number in originals.tolist()])
    return RepeatedRuns(addresses, record.values_at(addresses), owners, points, is_fair)


def _on_nets(store: RunStore, study: Study, layout: Outputs, design: Design, failed: dict[int, np.ndarray]) -> Dataset:
    hold_out = study.method.holds_out(study.inputs.dim, design)
    dataset = Dataset.on_nets(store, study.inputs, layout, design, failed, hold_out=hold_out)
    return replace(dataset, repeated=_repeated_runs(store, study.inputs, layout))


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


def _whole_nets(record: StoreRecord, design: Design) -> Design | None:
    """Return the design whose nets have all been run, if they have. Under a goal they stay as they were left."""
    if not design.budget:
        return design
    streams, numbers = record.addresses.T
    given_up = sum(size for _, size in design.nets()) - int(np.sum(streams >= HELD_OUT))
    if given_up > design.repeated:
        return None
    nets = design.without_last(given_up)
    return nets if all(np.sum((streams == net) & (numbers < size)) == size for net, size in nets.nets()) else None


def gathered(store: RunStore, study: Study, design: Design, failed: dict[int, np.ndarray]) -> Gathered:
    """Return the dataset of a design's runs. ``failed`` is by stream.

    Few runs on nets are listed with the others, to share the folds alike. The store remembers what listed runs at one
    point show of the noise.
    """
    assert store.outputs is not None
    layout = store.outputs.with_coords(study.coords or store.coords)
    record = StoreRecord(store, study.inputs, design, layout)
    has_lists = design.listed or design.budget
    listed = np.isin(record.addresses[:, 0], [CHOSEN, EXISTING]) if has_lists else np.zeros(0, bool)
    whole = _whole_nets(record, design)
    on_nets = sum(size for _, size in whole.nets()) if whole else 0
    if whole and not listed.any():
        dataset = _on_nets(store, study, layout, whole, failed).with_noise(store.noise)
        dataset, notes = dataset.with_curves(read_raw(store.location)) if layout.curves else (dataset, [])
        return Gathered(dataset, on_nets + design.repeated, sum(map(len, failed.values())), notes)

    beside_nets = whole if on_nets > SMALL_BUDGET and not layout.curves else None
    dataset, notes = _listed(record, np.flatnonzero(listed) if beside_nets else slice(None), store.seed)
    [part] = dataset.parts
    assert isinstance(part, ListedPart)
    # The repeats of runs on nets have had their verdict, which allows for a dependence on the batch.
    rows = part.rows if beside_nets else part.rows[record.addresses[part.rows, 0] != REPEATED]
    store.keep_noise(found=verdicts_of_table(part.all_points, part.all_values, dataset.outputs, rows))
    if beside_nets:
        nets = _on_nets(store, study, layout, beside_nets, failed)
        has_runs = np.isfinite(part.values(0, part.size)).any()
        dataset = replace(nets, parts=(*nets.parts, part) if has_runs else nets.parts)
    elif np.mean(record.addresses[:, 0] == EXISTING) > 0.5:  # a table may keep to a few levels
        from .._problem.observed import degree_limits  # it loads SciPy's stats

        if len(points := dataset.points(np.arange(dataset.starts[-1]))):
            limits, about_columns = degree_limits(np.unique(points, axis=0), study.inputs)
            dataset, notes = replace(dataset, most_degrees=limits), notes + about_columns
    return Gathered(dataset.with_noise(store.noise), len(record), int(record.failed.sum()), notes)
