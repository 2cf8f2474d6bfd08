"""Builds the dataset of a fit from the runs in a store.

Runs come in *streams*. Some are digital nets, the planned design, whose structure fast transforms need. Others have
no structure: the *existing* runs that the user brought, and the points that a goal has *chosen*. A dataset can leave
nets in the store, and can *list* runs, as a table in memory. There are three cases:

1. Nets only: the nets are complete, and there is no existing or chosen run.
2. Nets and a table: there are such runs, beside complete nets of over `SMALL_BUDGET` runs, and no output is a curve
   whose axis differs between runs.
3. One table of all runs, otherwise. All runs then share the same folds of cross-validation.

A table is a *census* if the inputs are discrete, nearly all their combinations were run, and those are too few for
cross-validation.
"""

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

# For its tail weights, a sample counts as at least so many runs, so that ordinary runs keep their full weight.
_LEAST_SAMPLE_SIZE = 64
# The least weight of a run far out in a tail, relative to that of an ordinary run.
_LEAST_WEIGHT = 1e-6
# The probability that a census must cover. It is below 1, since an input such as a Poisson count has endless values.
_CENSUS_SHARE = 0.99


class Gathered(NamedTuple):
    """A dataset, the counts of all runs and of failed runs behind it, and notes for the user."""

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
    # Repeat n is a second run of the address store.originals[n]. The rows will be each original once, then the repeats.
    originals, point_of_run, repeat_counts = np.unique(
        store.originals[is_good], axis=0, return_inverse=True, return_counts=True
    )
    addresses = np.vstack([originals, repeats[is_good]])
    point_of_run = np.append(np.arange(len(originals)), point_of_run)
    # An original may have been picked for its surprising value. It counts as noise only if it has just one repeat.
    is_unbiased = np.append(repeat_counts == 1, np.ones(repeat_counts.sum(), bool))
    points = np.vstack([store.points(inputs, stream, np.array([number])) for stream, number in originals.tolist()])
    return RepeatedRuns(addresses, record.values_at(addresses), point_of_run, points, is_unbiased)


def _on_nets(store: RunStore, study: Study, layout: Outputs, design: Design, failed: dict[int, np.ndarray]) -> Dataset:
    """Return the dataset of the runs on a design's nets, with their repeats."""
    hold_out = study.method.holds_out(study.inputs.dim, design)
    dataset = Dataset.on_nets(store, study.inputs, layout, design, failed, hold_out=hold_out)
    return replace(dataset, repeated=_repeated_runs(store, study.inputs, layout))


def _tail_weights(inputs: Inputs, points: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
    """Return weights, of shape ``(runs,)``, that keep runs far out in a tail from ruling the fit and its error.

    The squared normal scores of the unbounded inputs sum to a chi-squared variable. A run's weight is the number of
    points that a random sample of the same size would have further out, capped at 1. The weights are then scaled to
    a mean of 1 over the runs `inside` the ranges, and are 0 for the others. None means equal weights.
    """
    unbounded = np.flatnonzero(np.isinf(inputs.high - inputs.low))
    if not len(unbounded) or not inside.any():
        return None
    from scipy.special import chdtrc

    independent = inputs.decoupled(points[inside]).T[unbounded]
    scores = scores_of(inputs.to_unit(independent, unbounded))
    tail_probability = chdtrc(len(unbounded), np.sum(scores**2, axis=0))
    expected_beyond = tail_probability * max(inside.sum(), _LEAST_SAMPLE_SIZE)
    capped = np.clip(expected_beyond, _LEAST_WEIGHT, 1)
    weights = np.zeros(len(points))
    weights[inside] = capped / capped.mean()
    return weights


def _is_census(inputs: Inputs, points: np.ndarray, failed: np.ndarray) -> bool:
    """Tell whether all but very rare combinations have been tried, and they are too few for cross-validation."""
    if covered_probability(inputs, points) < _CENSUS_SHARE:
        return False
    from .._selection.fitting import FEWEST_POINTS  # it loads much of SciPy

    return len(np.unique(points[~failed], axis=0)) < FEWEST_POINTS


def _listed(record: StoreRecord, rows: slice | np.ndarray, seed: int) -> tuple[Dataset, list[str]]:
    """Return the dataset that lists some `rows` of a record, and notes for the user."""
    inputs = record.inputs
    layout = record.outputs
    points = record.points(rows)
    values = record.values(rows)
    dataset = Dataset(inputs, layout, parts=(), seed=seed)
    notes: list[str] = []
    if layout.curves:
        from .._data.common_grid import on_common_grids  # it loads much of SciPy

        layout, values, resampling, notes = on_common_grids(layout, values, record.results())
        dataset = replace(dataset, outputs=layout, resampling=resampling)

    # A good run just outside the ranges can still inform a scalar, but not a curve or field.
    inside = ~np.ravel(inputs.outside(points).any(axis=1))
    good_outside = ~inside & ~record.failed[rows]
    near = within_reach(inputs, points) & good_outside
    unused = good_outside if layout.arrays else good_outside & ~near
    if count := int(unused.sum()):
        notes.append(
            f"{count:,} existing runs lie outside the inputs' ranges, where they cannot inform "
            f"{'a curve or field' if layout.arrays else 'this fit'}. The budget counts them all the same."
        )

    part = ListedPart(points, values, np.flatnonzero(inside), _tail_weights(inputs, points, inside))
    if _is_census(inputs, points, record.failed[rows]):
        probabilities = combination_probabilities(inputs, points)
        part = replace(part, all_weights=probabilities / probabilities[inside].mean(), is_census=True)
        notes.append("The runs are too few to test each other, so the error figure holds only at them, without noise.")
    beyond = replace(part, rows=np.flatnonzero(near)) if near.any() else None
    return replace(dataset, parts=(part,), beyond=beyond), notes


def _whole_nets(record: StoreRecord, design: Design) -> Design | None:
    """Return the design of the nets as they were run, or None if they have gaps.

    Without a goal, sampling has completed the nets. A goal spends the rest of the budget on points of its own, so
    nets that an earlier job left unfinished stay so.
    """
    has_goal = design.budget > 0
    if not has_goal:
        return design
    streams, numbers = record.addresses.T
    is_on_net = (streams >= 0) | (streams == HELD_OUT)
    untried = sum(size for _, size in design.nets()) - int(is_on_net.sum())
    if untried > design.repeated:  # Each repeat may have taken the place of one of the nets' last points.
        return None
    nets = design.without_last(untried)
    are_complete = all(np.sum((streams == net) & (numbers < size)) == size for net, size in nets.nets())
    return nets if are_complete else None


def _with_degree_limits(dataset: Dataset, inputs: Inputs) -> tuple[Dataset, list[str]]:
    """Limit the degree in each input that the runs hold to a few levels, and return notes on those inputs."""
    from .._problem.observed import degree_limits  # it loads SciPy's stats

    points = dataset.points(np.arange(dataset.starts[-1]))
    if not len(points):
        return dataset, []
    limits, notes = degree_limits(np.unique(points, axis=0), inputs)
    return replace(dataset, most_degrees=limits), notes


def gather_dataset(store: RunStore, study: Study, design: Design, failed: dict[int, np.ndarray]) -> Gathered:
    """Return the dataset of a design's runs. `failed` holds the numbers of the failed points, by stream.

    The three cases are those of the module's docstring. This also writes to the store what listed runs at the same
    point show about noise.
    """
    assert store.outputs is not None
    layout = store.outputs.with_coords(study.coords or store.coords)
    record = StoreRecord(store, study.inputs, design, layout)
    is_off_nets = np.zeros(0, bool)
    if design.listed or design.budget:  # Only a goal has a budget. Without either, spare the pass over all runs.
        is_off_nets = np.isin(record.addresses[:, 0], [CHOSEN, EXISTING])
    whole_nets = _whole_nets(record, design)
    runs_on_nets = sum(size for _, size in whole_nets.nets()) if whole_nets else 0
    if whole_nets and not is_off_nets.any():  # Case 1: nets only.
        dataset = _on_nets(store, study, layout, whole_nets, failed).with_noise(store.noise)
        notes: list[str] = []
        if layout.curves:
            dataset, notes = dataset.with_curves(read_raw(store.location))
        failures = sum(len(numbers) for numbers in failed.values())
        return Gathered(dataset, runs_on_nets + design.repeated, failures, notes)

    # The table is for case 2 if the nets are kept beside it, and for case 3 otherwise.
    kept_nets = whole_nets if runs_on_nets > SMALL_BUDGET and not layout.curves else None
    dataset, notes = _listed(record, np.flatnonzero(is_off_nets) if kept_nets else slice(None), store.seed)
    [part] = dataset.parts
    assert isinstance(part, ListedPart)
    # Look for noise in rows that share a point. Leave out distnet's own repeats: the noise probe has judged those,
    # and unlike this test it can tell noise from a value that depends on the other points of its batch.
    rows = part.rows if kept_nets else part.rows[record.addresses[part.rows, 0] != REPEATED]
    store.keep_noise(verdicts=verdicts_of_table(part.all_points, part.all_values, dataset.outputs, rows))
    if kept_nets:
        nets = _on_nets(store, study, layout, kept_nets, failed)
        has_runs = np.isfinite(part.values(0, part.size)).any()
        dataset = replace(nets, parts=(*nets.parts, part) if has_runs else nets.parts)
    elif np.mean(record.addresses[:, 0] == EXISTING) > 0.5:  # mostly the user's table, which may have few levels
        dataset, notes_on_levels = _with_degree_limits(dataset, study.inputs)
        notes = notes + notes_on_levels
    return Gathered(dataset.with_noise(store.noise), len(record), int(record.failed.sum()), notes)
